package verify

import (
	"bufio"
	"bytes"
	"io"
	"unicode/utf8"
)

const blockSize = 64 << 10

// normalise writes a file's canonical form, reading block bytes at a time. In UTF-8 text
// without NUL, line ends become LF, blanks before them go, and exactly one LF ends the file
// unless nothing else is left. Any other file is written as it is.
func normalise(w io.Writer, file io.ReaderAt, size int64, block int) error {
	buffer := make([]byte, block)
	text, err := isText(file, size, buffer)
	if err != nil {
		return err
	}
	if !text {
		_, err := io.CopyBuffer(w, io.NewSectionReader(file, 0, size), buffer)
		return err
	}
	n := normaliser{out: bufio.NewWriter(w), file: file}
	if err := eachBlock(file, size, buffer, n.feed); err != nil {
		return err
	}
	if n.wrote {
		_ = n.out.WriteByte('\n')
	}
	return n.out.Flush()
}

// normaliser holds back line ends and blanks until it sees what follows them. It keeps
// counts and not bytes, so that a file of nothing but blanks needs no memory.
// Write errors stay in out until its Flush.
type normaliser struct {
	out      *bufio.Writer
	file     io.ReaderAt
	newlines int64
	blanks   int64
	afterCR  bool
	wrote    bool
}

func (n *normaliser) feed(block []byte, offset int64) error {
	for i, c := range block {
		switch c {
		case '\n', '\r':
			if c == '\r' || !n.afterCR {
				n.newlines++
			}
			n.blanks = 0
		case ' ', '\t':
			n.blanks++
		default:
			for ; n.newlines > 0; n.newlines-- {
				_ = n.out.WriteByte('\n')
			}
			if start := int64(i) - n.blanks; start < 0 {
				if _, err := io.Copy(n.out, io.NewSectionReader(n.file, offset+start, n.blanks)); err != nil {
					return err
				}
			} else if n.blanks > 0 {
				_, _ = n.out.Write(block[start:i])
			}
			_ = n.out.WriteByte(c)
			n.blanks, n.wrote = 0, true
		}
		n.afterCR = c == '\r'
	}
	return nil
}

func isText(file io.ReaderAt, size int64, buffer []byte) (bool, error) {
	text := true
	var unchecked []byte // starts with the part of a character that the last block cut off
	err := eachBlock(file, size, buffer, func(block []byte, _ int64) error {
		if !text {
			return nil
		}
		unchecked = append(unchecked, block...)
		last := len(unchecked) - 1
		for last > 0 && last > len(unchecked)-utf8.UTFMax && !utf8.RuneStart(unchecked[last]) {
			last--
		}
		text = utf8.Valid(unchecked[:last]) && bytes.IndexByte(block, 0) < 0
		unchecked = append(unchecked[:0], unchecked[last:]...)
		return nil
	})
	return text && utf8.Valid(unchecked), err
}

func eachBlock(file io.ReaderAt, size int64, buffer []byte, use func(block []byte, offset int64) error) error {
	for offset := int64(0); offset < size; offset += int64(len(buffer)) {
		block := buffer[:min(int64(len(buffer)), size-offset)]
		if n, err := file.ReadAt(block, offset); n < len(block) {
			return err
		}
		if err := use(block, offset); err != nil {
			return err
		}
	}
	return nil
}
