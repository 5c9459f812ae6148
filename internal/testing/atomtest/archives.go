package atomtest

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"errors"
	"io"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// In returns the files with a folder before each name.
func (f Files) In(folder string) Files {
	moved := Files{}
	for name, content := range f {
		moved[folder+"/"+name] = content
	}
	return moved
}

// And returns the files of both.
func (f Files) And(more Files) Files {
	both := Files{}
	maps.Copy(both, f)
	maps.Copy(both, more)
	return both
}

// TarGz packs the files as `git archive` does, with the commit in a global header unless it is "".
// The extra entries have no content.
func (f Files) TarGz(commit string, extra ...tar.Header) string {
	var packed bytes.Buffer
	compressed := gzip.NewWriter(&packed)
	out := tar.NewWriter(compressed)
	var err error
	if commit != "" {
		err = out.WriteHeader(&tar.Header{Typeflag: tar.TypeXGlobalHeader, PAXRecords: map[string]string{"comment": commit}})
	}
	for _, name := range slices.Sorted(maps.Keys(f)) {
		err = errors.Join(err, out.WriteHeader(&tar.Header{Name: name, Size: int64(len(f[name])), Mode: 0o644}))
		Must(io.WriteString(out, f[name]))
	}
	for _, header := range extra {
		err = errors.Join(err, out.WriteHeader(&header))
	}
	_ = out.Close() // It fails if an extra entry announces content, as a test of limits may do.
	err = errors.Join(err, compressed.Close())
	return Must(packed.String(), err)
}

// Gzip compresses text.
func Gzip(text string) string {
	var packed bytes.Buffer
	w := gzip.NewWriter(&packed)
	_, _ = io.WriteString(w, text)
	_ = w.Close()
	return packed.String()
}

// Zip packs the files, with the commit as the archive's comment.
func (f Files) Zip(commit string) string {
	var packed bytes.Buffer
	out := zip.NewWriter(&packed)
	for _, name := range slices.Sorted(maps.Keys(f)) {
		Must(io.WriteString(Must(out.Create(name)), f[name]))
	}
	err := errors.Join(out.SetComment(commit), out.Close())
	return Must(packed.String(), err)
}

// Repository is a git repository in a temporary folder.
type Repository struct {
	Dir string
	t   testing.TB
}

// NewRepository makes an empty one. Without git it skips the test, or in CI fails it.
func NewRepository(t testing.TB) *Repository {
	if _, err := exec.LookPath("git"); err != nil && os.Getenv("CI") != "true" {
		t.Skip("this test needs the program git")
	}
	r := &Repository{Dir: filepath.Join(t.TempDir(), "catalog.git"), t: t}
	Check(t, os.Mkdir(r.Dir, 0o755))
	r.Git("init", "--quiet", "--initial-branch=main")
	return r
}

// Git runs a command that must succeed, and returns its output.
func (r *Repository) Git(args ...string) string {
	r.t.Helper()
	cmd := exec.Command("git", append([]string{"-c", "user.name=test", "-c", "user.email=test@example.invalid"}, args...)...)
	cmd.Dir, cmd.Env = r.Dir, []string{"HOME=" + r.Dir, "PATH=" + os.Getenv("PATH"), "GIT_CONFIG_NOSYSTEM=1"}
	output, err := cmd.CombinedOutput()
	if err != nil {
		r.t.Fatalf("git %s: %v\n%s", strings.Join(args, " "), err, output)
	}
	return strings.TrimSpace(string(output))
}

// Commit makes files the whole content of the current branch, and returns the commit.
func (r *Repository) Commit(files Files) string {
	r.t.Helper()
	r.Git("rm", "-r", "--quiet", "--ignore-unmatch", ".")
	files.Write(r.t, r.Dir)
	r.Git("add", "--all")
	r.Git("commit", "--quiet", "--allow-empty", "--message=change")
	return r.Git("rev-parse", "HEAD")
}
