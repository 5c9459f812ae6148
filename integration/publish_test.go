//go:build linux

package integration

import (
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestAMirrorCannotAlterAnAtomThatIsSignedWhole(t *testing.T) {
	const folder, renamed = "kind/slug@1.0.0", catalog + "/kind/other@1.0.0"
	w := newWorld(t)
	w.env = append(w.env, "ATOMS_KEY_PASSPHRASE=correct horse")
	key := w.expect(0, "keygen", "k", "--catalog", catalog).stdout
	Unhashed(id, atom.Draft, nil).With("a", "one\n").With("b", "two\nthree\n").Write(t, w.home+"/good/"+folder)
	w.expect(0, "publish", "good/"+folder, "--key", "k")
	signed := Must(Read(os.DirFS(w.home + "/good/" + folder)))
	edit := func(files Files, pairs ...string) Files {
		return files.With(atom.ManifestName, strings.NewReplacer(pairs...).Replace(files[atom.ManifestName]))
	}
	stripped := func(from string) Files {
		return signed.With(atom.ManifestName, signed[atom.ManifestName][:strings.Index(signed[atom.ManifestName], from)])
	}
	honest := httptest.NewServer(http.FileServer(http.Dir(w.home + "/good")))
	t.Cleanup(honest.Close)

	for name, forged := range map[string]struct {
		id    string
		files Files
	}{
		"a renamed folder":        {renamed, signed},
		"a renamed atom":          {renamed, edit(signed, "slug", "other")},
		"a renamed file":          {id, signed.Without("b").With("c", signed["b"])},
		"a renamed declared file": {id, edit(signed.Without("b").With("c", signed["b"]), `"b"`, `"c"`)},
		"an added file":           {id, signed.With("c", "evil")},
		"an added empty file":     {id, signed.With("c", "")},
		"moved bytes":             {id, signed.With("a", "one\ntwo\n").With("b", "three\n")},
		"another lifecycle":       {id, edit(signed, "published", "adopted")},
		"only the hash signed":    {id, stripped(`covers = "atom"`)},
		"an unsigned draft":       {id, edit(stripped("[[signatures]]"), "published", "draft")},
	} {
		t.Run(name, func(t *testing.T) {
			reader := newWorld(t)
			forged.files.Write(t, reader.home+"/liar/"+forged.id)
			sources := []string{noRetries, sourceAt(refusingURL(t)), mirrorAt(reader.home+"/liar", 1), key}
			reader.configure(sources...)
			reader.expect(5, "cache", "fetch", forged.id)
			reader.mount()
			reader.wantErrno(forged.id, syscall.EIO)
			reader.wantNothingStored()
			reader.unmount()

			reader.configure(append(sources, mirrorAt(honest.URL, 2))...)
			reader.mount()
			reader.want(id, signed)

			// A cache that remembers the honest copy asks for its files alone, and else refuses with the same exit code.
			reader.unmount()
			Check(t, os.RemoveAll(reader.path(id)))
			reader.configure(sources...)
			if strings.HasPrefix(name, "an added") {
				reader.expect(0, "cache", "fetch", id)
				reader.want(id, signed)
			} else {
				reader.expect(5, "cache", "fetch", forged.id)
			}
		})
	}
}

func TestAWholeAtomSignatureLetsAMirrorSupplyFilesThatTheHashLeavesOut(t *testing.T) {
	w, mirror := newWorld(t), NewOrigin(t)
	w.configure(noRetries, sourceAt(refusingURL(t)), mirrorAt(mirror.URL, 1), alice.Config(catalog, "catalog-maintainer"))
	hash := fmt.Sprintf("content_hash = %q", Files{"a": "asset"}.Hash())
	files := Unhashed(id, atom.Published, Files{"a": "asset", "b": "beside it"}, hash, "spec.asset = 'a'")
	draft := Unhashed(numbered(1), atom.Draft, Files{"a": "unhashed"})
	w.mount()
	w.want(id, mirror.Publish(id, alice.SignAtom(id, files)))
	w.want(numbered(1), mirror.Publish(numbered(1), alice.SignAtom(numbered(1), draft)))
}

func TestAMistypedKeyStopsAFetchAndAMount(t *testing.T) {
	w := newWorld(t, alice.Config("model-atom", "catalog-maintainer"))
	w.publish(id, atom.Published, "unsigned")
	Contains(t, w.expect(4, "cache", "fetch", id).stderr, "there is no catalog model-atom")
	Contains(t, w.expect(4, "mount").stderr, "there is no catalog model-atom")
}

func TestKeygenAsksATerminalTwice(t *testing.T) {
	w := newWorld(t)
	keygen := func(typed string) result {
		keyboard, terminal := openTerminal(t)
		Must(io.WriteString(keyboard, typed))
		var stdout, stderr strings.Builder
		cmd := exec.CommandContext(t.Context(), binary, "keygen", "k", "--catalog", catalog)
		cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr = w.env, terminal, &stdout, &stderr
		_ = cmd.Run() // The exit code tells.
		return result{stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
	}
	Equal(t, "with a slip", keygen("one\nonw\n"),
		result{"", "New passphrase for k: \nThe same again: \natoms: the two passphrases differ; try again\n", 2})
	Equal(t, "the output", keygen("one\none\n").stdout, w.sh("cat .atoms/keys/k.toml"))
}

func openTerminal(t *testing.T) (keyboard, terminal *os.File) {
	keyboard, err := os.OpenFile("/dev/ptmx", os.O_RDWR|syscall.O_NOCTTY, 0)
	need(t, err == nil, "a pseudo-terminal")
	Check(t, unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number := Must(unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN))
	terminal = Must(os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|syscall.O_NOCTTY, 0))
	t.Cleanup(func() { _, _ = keyboard.Close(), terminal.Close() })
	return keyboard, terminal
}
