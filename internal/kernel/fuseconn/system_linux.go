package fuseconn

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/internal/kernel/passfd"
)

const moveMountBeneath = 0x200

var subtype = strings.TrimPrefix(mounttable.Type, "fuse.")

// mount returns the device of a new mount. A dead mount is replaced without a moment in which the folder beneath
// shows, where the system allows that.
func mount(dir string, options Options) (*os.File, error) {
	if options.Replace {
		device, unsupported := withNewDevice(func(device *os.File) error { return mountBeneath(device, dir, options) })
		if err := mounttable.Detach(dir); err != nil {
			_ = device.Close()
			return nil, err
		}
		if unsupported == nil {
			return device, nil
		}
	}
	if !mayMount() {
		return mountWithHelper(dir, options)
	}
	return withNewDevice(func(device *os.File) error {
		flags := uintptr(unix.MS_RDONLY | unix.MS_NOSUID | unix.MS_NODEV)
		if options.NoExec {
			flags |= unix.MS_NOEXEC
		}
		return unix.Mount(options.Name, dir, mounttable.Type, flags, strings.Join(kernelSettings(device, options), ","))
	})
}

// mayMount reports whether this process needs no helper: it is root's, or has the capability in a user namespace.
func mayMount() bool {
	var sets [2]unix.CapUserData
	err := unix.Capget(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	return os.Geteuid() == 0 || (err == nil && sets[0].Effective&(1<<unix.CAP_SYS_ADMIN) != 0)
}

// withNewDevice does not use os.OpenFile, which would make the device non-blocking.
func withNewDevice(attach func(device *os.File) error) (*os.File, error) {
	fd, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	device := os.NewFile(uintptr(fd), "/dev/fuse")
	if err := attach(device); err != nil {
		_ = device.Close()
		return nil, err
	}
	return device, nil
}

// commonSettings mean the same to the kernel and to fusermount.
func commonSettings(options Options) []string {
	settings := []string{"default_permissions", "max_read=" + strconv.Itoa(maxRead)}
	if options.AllowOther {
		settings = append(settings, "allow_other")
	}
	return settings
}

func kernelSettings(device *os.File, options Options) []string {
	return append(commonSettings(options), "rootmode=40000", fmt.Sprint("fd=", device.Fd()),
		fmt.Sprint("user_id=", os.Geteuid()), fmt.Sprint("group_id=", os.Getegid()))
}

// mountBeneath slips a new mount under the one at dir. It needs root and Linux 6.5.
func mountBeneath(device *os.File, dir string, options Options) error {
	setup, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return err
	}
	defer closeFD(setup)
	for _, setting := range append(kernelSettings(device, options), "ro", "source="+options.Name, "subtype="+subtype) {
		if name, value, hasValue := strings.Cut(setting, "="); hasValue {
			err = errors.Join(err, unix.FsconfigSetString(setup, name, value))
		} else {
			err = errors.Join(err, unix.FsconfigSetFlag(setup, name))
		}
	}
	if err = errors.Join(err, unix.FsconfigCreate(setup)); err != nil {
		return err
	}
	attributes := unix.MOUNT_ATTR_RDONLY | unix.MOUNT_ATTR_NOSUID | unix.MOUNT_ATTR_NODEV
	if options.NoExec {
		attributes |= unix.MOUNT_ATTR_NOEXEC
	}
	detached, err := unix.Fsmount(setup, unix.FSMOUNT_CLOEXEC, attributes)
	if err != nil {
		return err
	}
	defer closeFD(detached)
	return unix.MoveMount(detached, "", unix.AT_FDCWD, dir, unix.MOVE_MOUNT_F_EMPTY_PATH|moveMountBeneath)
}

// mountWithHelper has fusermount mount for an ordinary user. The helper sends the device back over a socket.
func mountWithHelper(dir string, options Options) (*os.File, error) {
	helper, err := mounttable.Fusermount()
	if err != nil {
		return nil, err
	}
	ours, theirs, err := socketPair()
	if err != nil {
		return nil, err
	}
	defer ours.Close()
	name := strings.NewReplacer(`\`, `\\`, ",", `\,`).Replace(options.Name)
	settings := append(commonSettings(options), "ro", "nosuid", "nodev", "fsname="+name, "subtype="+subtype)
	if options.NoExec {
		settings = append(settings, "noexec")
	}
	cmd := exec.Command(helper, "-o", strings.Join(settings, ","), "--", dir)
	cmd.Env, cmd.ExtraFiles = []string{"_FUSE_COMMFD=3"}, []*os.File{theirs}
	output, err := cmd.CombinedOutput()
	_ = theirs.Close()
	if err != nil {
		return nil, fmt.Errorf("%s (%w)", strings.TrimSpace(string(output)), err)
	}
	conn, err := passfd.Conn(ours)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if files := passfd.Receive(conn, 1); len(files) == 1 {
		return files[0], nil
	}
	return nil, errors.New("fusermount gave no device")
}

// socketPair keeps the bounds of messages, so a writer that is killed leaves no half of one.
func socketPair() (a, b *os.File, err error) {
	fds, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_SEQPACKET|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, nil, os.NewSyscallError("socketpair", err)
	}
	return os.NewFile(uintptr(fds[0]), "socket"), os.NewFile(uintptr(fds[1]), "socket"), nil
}

func closeFD(fd int) { _ = unix.Close(fd) }
