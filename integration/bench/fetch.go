//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"strings"
	"syscall"
)

// bulkFetch fills an empty folder with the small set. Neither rival verifies or syncs.
func bulkFetch(r *rig) {
	names := r.path("small.txt")
	check(os.WriteFile(names, []byte(strings.Join(r.small.files, "\n")), 0o644))
	for _, source := range []string{r.origin, r.delayed} {
		m := r.medians(
			r.fetchSmall(source),
			onQuietDisk(func() *exec.Cmd { return r.rcloneCopy(source, names) }),
			onQuietDisk(func() *exec.Cmd { return r.parallelCurl(source) }))
		work := "`cache fetch` from loopback"
		if source == r.delayed {
			work = "`cache fetch`, 20 ms added"
		}
		against(work, "s", m[0], "`rclone copy`", m[1])
		against(work, "s", m[0], "`curl --parallel`", m[2])
	}
}

func (r *rig) fetchSmall(source string) func() float64 {
	return onQuietDisk(func() *exec.Cmd { return r.newOurs(source).atoms("cache", "fetch", catalog+"/small") })
}

// onQuietDisk times a command once earlier work has reached the disk.
func onQuietDisk(command func() *exec.Cmd) func() float64 {
	return func() float64 {
		syscall.Sync()
		return timed(command())
	}
}

func (r *rig) rcloneCopy(source, names string) *exec.Cmd {
	return r.command("rclone", "copy", ":http:", must(os.MkdirTemp(r.dir, "copy")), "--http-url", source,
		"--transfers", "32", "--no-traverse", "--files-from", names, "--config", "/dev/null")
}

func (r *rig) parallelCurl(source string) *exec.Cmd {
	var transfers strings.Builder
	for _, name := range r.small.files {
		fmt.Fprintf(&transfers, "url = %s/%s\noutput = %[2]s\n", source, name)
	}
	curl := r.command("curl", "--parallel", "--parallel-immediate", "--parallel-max", "64", "--create-dirs",
		"--no-progress-meter", "--fail-early", "--fail", "--config", "-")
	curl.Dir, curl.Stdin = must(os.MkdirTemp(r.dir, "copy")), strings.NewReader(transfers.String())
	return curl
}
