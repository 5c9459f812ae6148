package launcher

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
)

// prepareStart asks for the mode's namespaces, and returns the path of this program.
func prepareStart(mode Mode, attributes *syscall.SysProcAttr) (program string, err error) {
	switch mode {
	case MountNamespace:
		attributes.Cloneflags = unix.CLONE_NEWNS
	case UserNamespace:
		attributes.Cloneflags = unix.CLONE_NEWNS | unix.CLONE_NEWUSER
		attributes.UidMappings = identityMap("/proc/self/uid_map", os.Geteuid())
		attributes.GidMappings = identityMap("/proc/self/gid_map", os.Getegid())
		setgroups, _ := os.ReadFile("/proc/self/setgroups")
		attributes.GidMappingsEnableSetgroups = os.Geteuid() == 0 && bytes.HasPrefix(setgroups, []byte("allow"))
		// A process that is not root loses its capabilities when it runs a program, except for the ambient ones.
		attributes.AmbientCaps = []uintptr{unix.CAP_SYS_ADMIN, unix.CAP_SETPCAP}
	default:
	}
	return "/proc/self/exe", nil
}

// identityMap lets IDs stay what they are. An ordinary user may map only their own. Root maps all that it has,
// or its command could not use the files of other users.
func identityMap(currentMap string, own int) (ranges []syscall.SysProcIDMap) {
	if os.Geteuid() != 0 {
		return []syscall.SysProcIDMap{{ContainerID: own, HostID: own, Size: 1}}
	}
	text, _ := os.ReadFile(currentMap) // Without it, the launcher cannot be started either.
	for line := range strings.Lines(string(text)) {
		var first, outside, size int
		if _, err := fmt.Sscan(line, &first, &outside, &size); err == nil {
			ranges = append(ranges, syscall.SysProcIDMap{ContainerID: first, HostID: first, Size: size})
		}
	}
	return ranges
}

// prepareProcess is the launcher's first step.
func prepareProcess(mode Mode) error {
	_ = os.WriteFile("/proc/self/comm", []byte("atoms"), 0) // Otherwise ps shows "exe".
	if mode != MountNamespace && mode != UserNamespace {
		return nil
	}
	// The host's mounts still reach the job, but the job's do not reach the host.
	if err := unix.Mount("", "/", "", unix.MS_REC|unix.MS_SLAVE, ""); err != nil {
		return atom.Errorf(atom.Config, "mounts cannot be changed in it: %w", err)
	}
	return nil
}

func adoptOrphans() { _ = unix.Prctl(unix.PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0) } // Every kernel since 3.4 has it.

const maxCapability = 63

func boundingSet() (set uint64) {
	for capability := range uintptr(maxCapability + 1) {
		if held, _ := unix.PrctlRetInt(unix.PR_CAPBSET_READ, capability, 0, 0, 0); held == 1 {
			set |= 1 << capability
		}
	}
	return set
}

// dropCapabilities keeps this thread's children from having any that the user namespace has added.
func dropCapabilities(bounding uint64) error {
	added := boundingSet() &^ bounding
	for capability := range uintptr(maxCapability + 1) {
		if added&(1<<capability) == 0 {
			continue
		}
		if err := unix.Prctl(unix.PR_CAPBSET_DROP, capability, 0, 0, 0); err != nil {
			return err
		}
	}
	header, sets := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, [2]unix.CapUserData{}
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return err
	}
	sets[0].Inheritable, sets[1].Inheritable = 0, 0 // This empties the ambient set too.
	return unix.Capset(&header, &sets[0])
}

// closeInThread gives this thread a table of descriptors of its own, without files. The other threads keep them open.
func closeInThread(files []*os.File) {
	if len(files) > 0 && unix.Unshare(unix.CLONE_FILES) == nil {
		for _, file := range files {
			_ = unix.Close(int(file.Fd()))
		}
	}
}

func dieWithParent(attributes *syscall.SysProcAttr) { attributes.Pdeathsig = unix.SIGKILL }

// listChildren returns the numbers that they have in this process's PID namespace, each before its own descendants.
// Those in /proc may be of an outer one, as under `unshare --pid`.
func listChildren(withDescendants bool) (pids []int) {
	own, _ := readPIDs("/proc/self/status")
	statuses, _ := filepath.Glob("/proc/[0-9]*/status")
	byParent := map[int][][]int{}
	for _, name := range statuses {
		if ids, parent := readPIDs(name); len(own) > 0 && len(ids) >= len(own) {
			byParent[parent] = append(byParent[parent], ids)
		}
	}
	for found := [][]int{own}; len(found) > 0 && len(own) > 0; found = found[1:] {
		for _, ids := range byParent[found[0][0]] {
			if pids = append(pids, ids[len(own)-1]); withDescendants {
				found = append(found, ids)
			}
		}
		delete(byParent, found[0][0]) // A number that was used again meanwhile could make a cycle.
	}
	return pids
}

// readPIDs returns a process's number in each of its PID namespaces, from that of /proc inward, and its parent's first.
func readPIDs(statusFile string) (ids []int, parent int) {
	status, _ := os.ReadFile(statusFile) // The process may have ended.
	for line := range strings.Lines(string(status)) {
		switch key, values, _ := strings.Cut(line, ":"); key {
		case "PPid":
			parent, _ = strconv.Atoi(strings.TrimSpace(values))
		case "Pid", "NSpid": // The second comes later, where the kernel has it.
			ids = nil
			for value := range strings.FieldsSeq(values) {
				id, _ := strconv.Atoi(value)
				ids = append(ids, id)
			}
		}
	}
	return ids, parent
}
