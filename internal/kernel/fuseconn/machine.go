package fuseconn

import (
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"regexp"
	"runtime"
	"strconv"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
)

var userAllowOther = regexp.MustCompile(`(?m)^\s*user_allow_other\s*(#.*)?$`)

// CheckDevice fails where no namespace or helper could give this process a mount.
func CheckDevice() error {
	if runtime.GOOS != "linux" {
		return setupError("mounting works on Linux only")
	}
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if errors.Is(err, fs.ErrPermission) {
		return setupError("/dev/fuse may not be opened by this user; " +
			"have root run `chmod 666 /dev/fuse`, or give the container --device /dev/fuse")
	} else if err != nil {
		return setupError("FUSE is missing: there is no usable /dev/fuse; " +
			"run `modprobe fuse`, or give the container --device /dev/fuse")
	}
	return device.Close()
}

// checkMachine finds what would make a mount fail, because the helper's own messages name no remedy.
func checkMachine(options Options) error {
	if err := CheckDevice(); err != nil || mayMount() {
		return err
	}
	if _, err := mounttable.Fusermount(); err != nil || !options.AllowOther {
		return err
	}
	if conf, err := os.ReadFile("/etc/fuse.conf"); !errors.Is(err, fs.ErrPermission) && !userAllowOther.Match(conf) {
		return atom.Errorf(atom.Config,
			"--allow-other needs the line user_allow_other in /etc/fuse.conf; run `echo user_allow_other | sudo tee -a /etc/fuse.conf`")
	}
	return nil
}

func setupError(problem string) error {
	return atom.Errorf(atom.Config, "%s. `atoms cache fetch` needs no FUSE", problem)
}

// seesAllProcesses reports whether this process is root's, and in the PID namespace that the machine started with.
func seesAllProcesses() bool {
	namespace, _ := os.Readlink("/proc/self/ns/pid")
	return os.Geteuid() == 0 && namespace == "pid:[4026531836]"
}

var filesystemUID = regexp.MustCompile(`\nUid:(?:\t\d+){3}\t(\d+)`)

// CallerUID returns the user behind a request. It looks the thread up if the kernel has left that out.
func CallerUID(header *fuse.InHeader) uint32 {
	if header.Uid != math.MaxUint32 {
		return header.Uid
	}
	status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", header.Pid))
	if found := filesystemUID.FindSubmatch(status); found != nil {
		uid, _ := strconv.ParseUint(string(found[1]), 10, 32)
		return uint32(uid)
	}
	return nobody // It has been killed.
}

const nobody = 65534
