package mounttable

import (
	"errors"
	"os"
	"os/exec"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
)

// Detach takes the mount at dir out of the tree, even if it is busy or its server is dead.
func Detach(dir string) error {
	err := unix.Unmount(dir, detachFlag)
	if !errors.Is(err, syscall.EPERM) || os.Geteuid() == 0 {
		return err
	}
	helper, err := Fusermount()
	if err != nil {
		return err
	}
	if output, err := exec.Command(helper, "-u", "-z", "--", dir).CombinedOutput(); err != nil {
		return atom.Errorf(atom.Denied,
			"%s cannot be unmounted: %s; only its owner and root may", dir, strings.TrimSpace(string(output)))
	}
	return nil
}

// DetachNamed takes away our mount called name, and no other.
func DetachNamed(root, name string) error {
	// There are two if a server died while it was replacing a dead mount.
	for mount := Find(root); mount.Ours() && mount.Name == name; mount = Find(root) {
		// A failure does not count if another process has detached the mount meanwhile.
		if err := Detach(root); err != nil && Find(root).Name == name {
			return err
		}
	}
	return nil
}

// Fusermount returns the path of the setuid program that mounts and unmounts for ordinary users.
// FUSE 2's will not do, since it refuses a folder that holds anything.
func Fusermount() (string, error) {
	for _, name := range []string{"fusermount3", "/bin/fusermount3"} {
		if path, err := exec.LookPath(name); err == nil {
			return path, nil
		}
	}
	return "", atom.Errorf(atom.Config,
		"fusermount3 is missing; install the package fuse3, or mount as root. `atoms cache fetch` needs no FUSE")
}
