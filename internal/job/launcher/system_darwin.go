package launcher

import (
	"errors"
	"os"
	"syscall"
)

// macOS has neither our mounts nor namespaces, and a process cannot adopt orphans there.

func prepareStart(mode Mode, _ *syscall.SysProcAttr) (program string, err error) {
	if mode != NoMount {
		return "", errors.New("mounting works on Linux only")
	}
	return os.Executable()
}

func prepareProcess(Mode) error { return nil }

func boundingSet() uint64 { return 0 }

func dropCapabilities(uint64) error { return nil }

func closeInThread([]*os.File) {}

func dieWithParent(*syscall.SysProcAttr) {}

func listChildren(bool) []int { return nil }

func adoptOrphans() {}
