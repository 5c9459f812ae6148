package git

import (
	"fmt"
	"os/exec"
	"syscall"
)

// guardScript waits for a line that says all is well. If its input ends without one, its parent has died.
const guardScript = `read -r line || { kill -s KILL -- "-$1"; sleep 0.1; rm -rf -- "$2"; }`

// guard ends a process group and removes dir, if this process is killed before it has called release.
// Otherwise a git that has stalled would stay for ever. Without a shell, guard does nothing.
func guard(group int, dir string) (release func()) {
	cmd := exec.Command("/bin/sh", "-c", guardScript, "sh", fmt.Sprint(group), dir)
	cmd.Dir, cmd.SysProcAttr = "/", &syscall.SysProcAttr{Setsid: true}
	input, err := cmd.StdinPipe()
	if err != nil || cmd.Start() != nil {
		return func() {}
	}
	return func() {
		fmt.Fprintln(input)
		_ = cmd.Wait() // It has nothing to report.
	}
}
