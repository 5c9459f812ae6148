package tomlfile

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime"
	"slices"
	"time"
	"unicode/utf8"

	"golang.org/x/sys/unix"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
)

// encodingOf goes by the byte-order mark, or by the NUL that UTF-16 puts beside an ASCII first character.
func encodingOf(data []byte) (enc encoding.Encoding, wide bool) {
	switch {
	case bytes.HasPrefix(data, []byte("\xef\xbb\xbf")):
		return unicode.UTF8BOM, false
	case bytes.HasPrefix(data, []byte("\xff\xfe")):
		return unicode.UTF16(unicode.LittleEndian, unicode.ExpectBOM), true
	case bytes.HasPrefix(data, []byte("\xfe\xff")):
		return unicode.UTF16(unicode.BigEndian, unicode.ExpectBOM), true
	case len(data) >= 2 && data[0] != 0 && data[1] == 0:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), true
	case len(data) >= 2 && data[0] == 0 && data[1] != 0:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM), true
	}
	return unicode.UTF8, false
}

// ErrNotUTF8 is the cause for which Text refuses a file in another encoding, or one that is no text at all.
var ErrNotUTF8 = errors.New("not UTF-8")

// Text decodes a file saved as UTF-8 or UTF-16, with or without a byte-order mark.
func Text(data []byte) (string, error) {
	enc, wide := encodingOf(data)
	if wide {
		decoded, err := enc.NewDecoder().Bytes(data)
		if err != nil || len(data)%2 != 0 || bytes.IndexByte(decoded, 0) >= 0 {
			return "", errors.New("the file is neither UTF-8 nor whole UTF-16; save it as UTF-8")
		}
		data = decoded
	}
	if !utf8.Valid(data) {
		line := 1
		for text := range bytes.Lines(data) {
			if !utf8.Valid(text) {
				break
			}
			line++
		}
		return "", fmt.Errorf("line %d is %w (a legacy code page?); save the file as UTF-8", line, ErrNotUTF8)
	}
	if bytes.Count(data, []byte("\r")) > 1 && !bytes.Contains(data, []byte("\n")) {
		return "", errors.New("its lines end in CR alone, which TOML forbids; save it with LF or CRLF")
	}
	return string(bytes.TrimLeft(data, "\ufeff")), nil
}

// encode saves text as the document is saved.
func (d *document) encode(text string) ([]byte, error) {
	enc, wide := encodingOf(d.data)
	if !wide {
		marks := d.data[:len(d.data)-len(d.text)]
		return slices.Concat(marks, []byte(text)), nil
	}
	if again, err := enc.NewEncoder().String(d.text); err != nil || again != string(d.data) {
		return nil, errors.New("the file is not well-formed UTF-16; save it as UTF-8")
	}
	return enc.NewEncoder().Bytes([]byte(text))
}

// ReadText reads a file of up to maxSize bytes as Text does. Its error leaves out the file's path.
// The file may be a pipe, as a secret manager makes, whose writer is waited for until the timeout.
func ReadText(name string, maxSize int, timeout time.Duration) (string, error) {
	flags := os.O_RDONLY
	if runtime.GOOS == "linux" { // On macOS a pipe takes no deadline.
		flags |= unix.O_NONBLOCK
	}
	file, err := os.OpenFile(name, flags, 0)
	if err != nil {
		return "", errors.Unwrap(err)
	}
	defer file.Close()
	if file.SetReadDeadline(time.Now().Add(timeout)) == nil { // A regular file takes none.
		awaitWriter(file)
	}
	data, err := io.ReadAll(io.LimitReader(file, int64(maxSize)+1))
	if errors.Is(err, os.ErrDeadlineExceeded) {
		return "", errors.New("it is a pipe, and its writer has not finished within timeout_seconds")
	} else if err != nil {
		return "", errors.Unwrap(err)
	} else if len(data) > maxSize {
		return "", fmt.Errorf("it is over the limit of %d KiB; check that it is the right file", maxSize>>10)
	}
	return Text(data)
}

// awaitWriter is needed since a pipe that has had no writer yet reads as empty.
func awaitWriter(pipe *os.File) {
	if raw, err := pipe.SyscallConn(); err == nil {
		_ = raw.Read(func(fd uintptr) bool { // The read that follows meets the deadline too.
			ready, _ := unix.Poll([]unix.PollFd{{Fd: int32(fd), Events: unix.POLLIN}}, 0)
			return ready > 0
		})
	}
}
