//go:build linux

package fusefs_test

import (
	"bufio"
	"context"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"unsafe"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/atomcache/atomcache/fusefs"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// refusedVariable makes the test binary a server that refuses this slug.
const refusedVariable = "FUSEFS_TEST_REFUSED"

func TestMain(m *testing.M) {
	refused, isServer := os.LookupEnv(refusedVariable)
	if !isServer {
		m.Run()
		return
	}
	var files [fusefs.ConnectionFiles]*os.File
	for i := range files {
		files[i] = os.NewFile(uintptr(3+i), "connection")
	}
	Must(fusefs.Inherit(files).Serve(fakeKeeper{fakeSource{refused}}, fusefs.Takeover{AfterCrash: true})).Sync(context.Background())
	fmt.Println("in force")
	_, _ = io.Copy(io.Discard, os.Stdin)
}

func connect(t *testing.T) (*fusefs.Connection, string) {
	dir := mountPoint(t)
	connection := Must(fusefs.Connect(dir, fusefs.Options{}))
	t.Cleanup(func() { Check(t, connection.Abandon()) })
	return connection, dir + "/cat/kind"
}

// startServer returns when the server's rules are in force, or it has died.
func startServer(t *testing.T, connection *fusefs.Connection, refused string) (kill func()) {
	server := exec.Command(Must(os.Executable()))
	server.Env, server.ExtraFiles = append(os.Environ(), refusedVariable+"="+refused), connection.Files()
	Must(server.StdinPipe())
	output := Must(server.StdoutPipe())
	Check(t, server.Start())
	_, _ = bufio.NewReader(output).ReadString('\n')
	kill = func() { _, _ = server.Process.Kill(), server.Wait() }
	t.Cleanup(kill)
	return kill
}

func TestARequestThatMakesEachServerPanicGetsEIO(t *testing.T) {
	connection, class := connect(t)
	answer := make(chan string)
	go func() { answer <- sh("cat " + class + "/poison@1.0.0/a.txt") }()
	for panics := range 5 {
		server := exec.Command(Must(os.Executable()))
		server.Env, server.ExtraFiles = append(os.Environ(), refusedVariable+"="), connection.Files()
		input := Must(server.StdinPipe())
		Check(t, server.Start())
		exited := make(chan error)
		go func() { exited <- server.Wait() }()
		select {
		case err := <-exited:
			Contains(t, fmt.Sprint(err), "exit status 2")
		case text := <-answer:
			Contains(t, text, "Input/output error")
			Equal(t, "panics", panics, 3)
			Equal(t, "another atom", sh("cat "+class+"/one@1.0.0/a.txt"), "one")
			Check(t, input.Close())
			Check(t, <-exited)
			return
		}
	}
	t.Fatal("the request was never refused")
}

// Linux before 6.2 can only drop a name, and not let it expire.
func TestOnAnOldKernelNewRulesTakeEffectAndWorkingDirectoriesStay(t *testing.T) {
	connection, class := connect(t)
	journal, minorVersion := connection.Files()[3], 8+unsafe.Offsetof(fuse.InitIn{}.Minor)
	Must(journal.WriteAt(binary.NativeEndian.AppendUint32(nil, 31), int64(minorVersion)))
	kill := startServer(t, connection, "")
	Equal(t, "at first", sh("cat "+class+"/one@1.0.0/a.txt "+class+"/two@1.0.0/a.txt"), "onetwo")
	inside := shell("cd " + class + "/one@1.0.0; echo; read -r _; /bin/pwd -P; cat a.txt")
	goOn, output := Must(inside.StdinPipe()), bufio.NewReader(Must(inside.StdoutPipe()))
	Check(t, inside.Start())
	Must(output.ReadString('\n'))

	kill()
	startServer(t, connection, "two")
	Check(t, goOn.Close())
	Equal(t, "inside", strings.Fields(string(Must(io.ReadAll(output)))), []string{class + "/one@1.0.0", "one"})
	Check(t, inside.Wait())
	Contains(t, sh("cat "+class+"/two@1.0.0/a.txt"), "Permission denied")
}
