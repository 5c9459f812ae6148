package launcher

import (
	"bufio"
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"

	"github.com/atomcache/atomcache/atom"
)

// A shell's exit codes.
const (
	exitNotExecutable = 126
	exitNotFound      = 127
	exitSignalled     = 128 // plus the signal's number
)

func (l *launcher) startCommand() (pid int, failure *reply) {
	if l.Mode == UserNamespace {
		if err := dropCapabilities(l.BoundingSet); err != nil {
			return 0, &reply{Failure: atom.Errorf(atom.Config, "the namespace's capabilities cannot be dropped: %w", err)}
		}
	}
	// A working directory inside the root is still the folder that the mount has covered.
	if here, _ := syscall.Getwd(); strings.HasPrefix(here+"/", l.Dir+"/") {
		if err := os.Chdir(here); err != nil {
			return 0, &reply{Failure: atom.Errorf(atom.Usage, "the working directory is not in the job's mount: %w", err)}
		}
	}
	syscall.Umask(l.Umask)
	attributes := &syscall.ProcAttr{
		Env: os.Environ(), Files: []uintptr{0, 1, 2},
		Sys: &syscall.SysProcAttr{Setpgid: l.ProcessGroup != 0, Pgid: l.ProcessGroup},
	}
	dieWithParent(attributes.Sys)

	pid, err := searchAndStart(l.Args, attributes)
	switch {
	case err == nil:
		return pid, nil
	case errors.Is(err, errNoInterpreter):
		return 0, &reply{Exit: Exit{Code: exitNotFound}, Failure: atom.Errorf(atom.Usage, "%q cannot be run: %w", l.Args[0], err)}
	case errors.Is(err, syscall.ENOENT):
		failure := atom.Errorf(atom.Usage, "%q: command not found; check its name, and PATH", l.Args[0])
		return 0, &reply{Exit: Exit{Code: exitNotFound}, Failure: failure}
	}
	return 0, &reply{Exit: Exit{Code: exitNotExecutable}, Failure: atom.Errorf(atom.Usage, "%q cannot be run: %w", l.Args[0], err)}
}

// searchAndStart follows the rules of execvp. Package exec refuses a relative folder in PATH,
// and calls a file that may not be run "not found".
func searchAndStart(args []string, attributes *syscall.ProcAttr) (pid int, err error) {
	if strings.Contains(args[0], "/") {
		if _, err := os.Stat(args[0]); err != nil { // A wait for the mount is safer here than halfway through a fork.
			return 0, errors.Unwrap(err)
		}
		return startFile(args[0], args, attributes)
	}
	err = syscall.ENOENT
	for _, dir := range filepath.SplitList(cmp.Or(os.Getenv("PATH"), "/usr/local/bin:/usr/bin:/bin")) {
		path := cmp.Or(dir, ".") + "/" + args[0]
		if info, statErr := os.Stat(path); statErr != nil || info.IsDir() {
			continue
		}
		if pid, err = startFile(path, args, attributes); !errors.Is(err, syscall.EACCES) {
			break
		}
	}
	return pid, err
}

func startFile(path string, args []string, attributes *syscall.ProcAttr) (int, error) {
	pid, err := syscall.ForkExec(path, args, attributes)
	if errors.Is(err, syscall.ENOEXEC) { // It is taken for a script without a #! line.
		return syscall.ForkExec("/bin/sh", append([]string{"sh", "--", path}, args[1:]...), attributes)
	} else if errors.Is(err, syscall.ENOENT) { // The file itself is there.
		return 0, explainInterpreter(path)
	}
	return pid, err
}

var errNoInterpreter = errors.New("its interpreter is missing")

func explainInterpreter(path string) error {
	var line []byte
	if file, err := os.Open(path); err == nil {
		defer file.Close()
		line, _ = bufio.NewReaderSize(file, 256).ReadSlice('\n') // The kernel reads no more.
	}
	rest, isScript := bytes.CutPrefix(line, []byte("#!"))
	words := bytes.FieldsFunc(rest, func(r rune) bool { return r == ' ' || r == '\t' || r == '\n' })
	switch {
	case !isScript || len(words) == 0:
		return fmt.Errorf("%w; it may be built for another C library or processor", errNoInterpreter)
	case bytes.HasSuffix(words[0], []byte("\r")):
		return fmt.Errorf("%w: %q; save the script with LF line ends, not CRLF", errNoInterpreter, words[0])
	}
	return fmt.Errorf("%w: %q; install that, or correct the #! line", errNoInterpreter, words[0])
}
