package fusefs

import (
	"errors"
	"os"
	"strconv"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	readOnlyFlag     = unix.MS_RDONLY
	moveMountBeneath = 0x200
)

// mountBeneath slips a new mount under the one at dir, and returns its descriptor of /dev/fuse.
// It needs root and Linux 6.5.
func mountBeneath(dir string, options *fuse.MountOptions) (device int, err error) {
	setup, err := unix.Fsopen("fuse", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return 0, err
	}
	defer closeFD(setup)
	if device, err = unix.Open("/dev/fuse", os.O_RDWR|unix.O_CLOEXEC, 0); err != nil {
		return 0, err
	}
	settings := []string{
		"ro", "default_permissions", "rootmode=40000", "source=" + options.FsName, "subtype=" + options.Name,
		"fd=" + strconv.Itoa(device), "max_read=" + strconv.Itoa(options.MaxWrite),
		"user_id=" + strconv.Itoa(os.Geteuid()), "group_id=" + strconv.Itoa(os.Getegid()),
	}
	if options.AllowOther {
		settings = append(settings, "allow_other")
	}
	for _, setting := range settings {
		if name, value, hasValue := strings.Cut(setting, "="); hasValue {
			err = errors.Join(err, unix.FsconfigSetString(setup, name, value))
		} else {
			err = errors.Join(err, unix.FsconfigSetFlag(setup, name))
		}
	}
	if err = errors.Join(err, unix.FsconfigCreate(setup)); err == nil {
		err = attachBeneath(setup, dir)
	}
	if err != nil {
		closeFD(device)
	}
	return device, err
}

func attachBeneath(setup int, dir string) error {
	mount, err := unix.Fsmount(setup, unix.FSMOUNT_CLOEXEC, unix.MOUNT_ATTR_RDONLY|unix.MOUNT_ATTR_NOSUID|unix.MOUNT_ATTR_NODEV)
	if err != nil {
		return err
	}
	defer closeFD(mount)
	return unix.MoveMount(mount, "", unix.AT_FDCWD, dir, unix.MOVE_MOUNT_F_EMPTY_PATH|moveMountBeneath)
}

func closeFD(fd int) { _ = unix.Close(fd) }
