package git

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestTheGuardRemovesTheFolderAndEndsOnlyAGitThatIsRunning(t *testing.T) {
	for afterItsGroup, want := range map[string]string{"": "signal: killed", "\n": "signal: terminated"} {
		dirs := []string{t.TempDir() + "/absent", t.TempDir() + "/made"}
		input, release, err := guard(dirs)
		Check(t, err)
		Check(t, os.Mkdir(dirs[1], 0o700))
		git := exec.Command("sleep", "600")
		git.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
		Check(t, git.Start())
		fmt.Fprintf(input, "%d\n%s", git.Process.Pid, afterItsGroup)

		Check(t, input.Close()) // as when this process dies
		Eventually(t, "the folder is gone", func() bool { _, err := os.Stat(dirs[1]); return err != nil })
		Check(t, git.Process.Signal(syscall.SIGTERM))
		Equal(t, "its end", fmt.Sprint(git.Wait()), want)
		release()
	}
}
