//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

const readerCommand = "reader"

// job is work for a reader in its own process.
type job struct {
	files   []string
	size    int64 // of all the files; a reader that sees another total fails
	stat    bool
	passes  int
	readers int
}

// read returns the seconds that a job takes below base.
func (r *rig) read(base string, j job) float64 {
	return r.readUnder(func(reader ...string) *exec.Cmd { return r.command(reader[0], reader[1:]...) }, base, j)
}

// readUnder is read, with a say in how the reader is started.
func (r *rig) readUnder(command func(reader ...string) *exec.Cmd, base string, j job) float64 {
	cmd := command(must(os.Executable()), readerCommand, base,
		strconv.FormatBool(j.stat), strconv.Itoa(max(j.passes, 1)), strconv.Itoa(max(j.readers, 1)))
	cmd.Stdin = strings.NewReader(strings.Join(j.files, "\n"))
	var seconds float64
	var size int64
	must(fmt.Sscan(string(must(cmd.Output())), &seconds, &size))
	if want := j.size * int64(max(j.passes, 1)*max(j.readers, 1)); size != want {
		panic(fmt.Sprintf("read %d bytes below %s, want %d", size, base, want))
	}
	return seconds
}

// readerMain makes bare system calls, so that the figures are the filesystem's and not the os package's.
func readerMain(args []string) {
	base, stat, passes, readers := args[0], args[1] == "true", must(strconv.Atoi(args[2])), must(strconv.Atoi(args[3]))
	files := strings.Split(string(must(os.ReadFile("/dev/stdin"))), "\n")
	for i := range files {
		files[i] = base + "/" + files[i]
	}
	var total atomic.Int64
	var group sync.WaitGroup
	started := time.Now()
	for range readers {
		group.Go(func() {
			buffer, size := make([]byte, 128<<10), int64(0)
			for i := range passes * len(files) {
				size += visit(files[i%len(files)], stat, buffer)
			}
			total.Add(size)
		})
	}
	group.Wait()
	fmt.Println(time.Since(started).Seconds(), total.Load())
}

func visit(path string, statOnly bool, buffer []byte) (size int64) {
	var info syscall.Stat_t
	if statOnly {
		uninterrupted(func() (int, error) { return 0, syscall.Stat(path, &info) })
		return info.Size
	}
	fd := uninterrupted(func() (int, error) { return syscall.Open(path, syscall.O_RDONLY, 0) })
	uninterrupted(func() (int, error) { return 0, syscall.Fstat(fd, &info) })
	for {
		n := uninterrupted(func() (int, error) { return syscall.Read(fd, buffer) })
		if size += int64(n); n == 0 {
			_ = syscall.Close(fd)
			return size
		}
	}
}

// rclone answers the Go runtime's own signals with EINTR.
func uninterrupted(call func() (int, error)) int {
	for {
		if n, err := call(); err != syscall.EINTR { //nolint:errorlint // a bare errno
			return must(n, err)
		}
	}
}
