//go:build linux

package integration

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"sync"
	"syscall"
	"testing"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// Variables by which a test starts the test binary again.
const (
	binaryVariable    = "ATOMS_TEST_BINARY"
	namespaceVariable = "ATOMS_TEST_NAMESPACE"
	roleVariable      = "ATOMS_TEST_ROLE"
)

var binary = os.Getenv(binaryVariable)

// roles are what the test binary can do as a process of its own.
var roles = map[string]func(args []string) error{}

func TestMain(m *testing.M) {
	syscall.Umask(0o022)
	if role := os.Getenv(roleVariable); role != "" {
		if err := roles[role](os.Args[1:]); err != nil {
			fmt.Fprintln(os.Stderr, err)
			os.Exit(1)
		}
		return
	}
	if binary == "" {
		dir := Must(os.MkdirTemp("", "atoms-bin-"))
		defer os.RemoveAll(dir)
		binary = filepath.Join(dir, "atoms")
		if err := build(dir); err != nil {
			panic(err)
		}
	}
	m.Run()
}

// build makes the program, and a copy of the test binary, where other users can run them.
// Under -race the program has the detector too.
func build(dir string) error {
	cmd := exec.Command("go", "build", "-o", binary, "../cmd/atoms")
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) {
		cmd.Args = slices.Insert(cmd.Args, 2, "-race")
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, output)
	}
	if err := os.WriteFile(filepath.Join(dir, "helper"), Must(os.ReadFile(Must(os.Executable()))), 0o755); err != nil {
		return err
	}
	return os.Chmod(dir, 0o755)
}

// watchSources makes `go test` forget a cached result when the program changes:
// it tracks the files that a test looks at, but not those that a build does.
var watchSources = sync.OnceFunc(func() {
	for _, pattern := range []string{"../*.go", "../*/*.go", "../*/*/*.go", "../*/*/*/*.go", "../packaging/*", "../packaging/*/*"} {
		for _, name := range Must(filepath.Glob(pattern)) {
			_, _ = os.Stat(name)
		}
	}
})

// need skips a test that the machine cannot run. In CI that is a failure.
func need(t *testing.T, have bool, what string) {
	t.Helper()
	if !have && os.Getenv("CI") == "true" {
		t.Fatalf("this test needs %s", what)
	} else if !have {
		t.Skipf("this test needs %s", what)
	}
}

func needProgram(t *testing.T, name string) string {
	t.Helper()
	path, err := exec.LookPath(name)
	need(t, err == nil, "the program "+name)
	return path
}

func needFUSE(t *testing.T) {
	t.Helper()
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	need(t, err == nil, fmt.Sprintf("FUSE: %v", err))
	_ = device.Close()
	if os.Geteuid() != 0 {
		needProgram(t, "fusermount3")
	}
}

// inNamespace runs the test again as root in a mount namespace of its own, and reports whether this is that run.
func inNamespace(t *testing.T) bool {
	t.Helper()
	if os.Getenv(namespaceVariable) != "" {
		return true
	}
	t.Parallel()
	needFUSE(t)
	need(t, os.Geteuid() == 0, "root")
	runAgain(t, namespaceVariable, &syscall.SysProcAttr{Unshareflags: syscall.CLONE_NEWNS})
	return false
}

// runAgain runs the test in a new process that has variable set, and takes on its outcome.
func runAgain(t *testing.T, variable string, attributes *syscall.SysProcAttr) {
	t.Helper()
	cmd := exec.Command(Must(os.Executable()), "-test.run=^"+t.Name()+"$", "-test.v", "-test.timeout=9m")
	cmd.Env, cmd.SysProcAttr = append(os.Environ(), variable+"=1", binaryVariable+"="+binary), attributes
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	} else if !containsLine(string(output), "--- PASS: "+t.Name()) {
		t.Skipf("%s", output)
	}
}

func mountTmpfs(t *testing.T, dir, options string) {
	t.Helper()
	Check(t, os.MkdirAll(dir, 0o755))
	Check(t, syscall.Mount("tmpfs", dir, "tmpfs", 0, "mode=755,"+options))
	t.Cleanup(func() { _ = syscall.Unmount(dir, syscall.MNT_DETACH) })
}

func bind(t *testing.T, from, over string) {
	t.Helper()
	Check(t, syscall.Mount(from, over, "", syscall.MS_BIND, ""))
	t.Cleanup(func() { _ = syscall.Unmount(over, syscall.MNT_DETACH) })
}
