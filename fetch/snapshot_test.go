package fetch

import (
	"fmt"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/store"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

var draft = Unhashed(id, atom.Draft, Files{"a.txt": "1\n2\n"})

func TestWhatCountsAsAnArchiveOrARepository(t *testing.T) {
	for url, want := range map[string]string{
		"https://u:s3cret@h.example/a.TAR.GZ?s3cret": "https://h.example/a.TAR.GZ", "/a.tgz": "/a.tgz", "file:///a.zip": "/a.zip",
		"https://h.example/tar.gz/{ref}": "https://h.example/tar.gz/v1", "git+https://u:s3cret@h.example/r": "git+https://h.example/r#v1",
		"git+ssh://git@h.example/r": "git+ssh://h.example/r#v1", "git@h.example:o/r.git": "git@h.example:o/r.git#v1", "git+file:///r": "/r#v1",
	} {
		s := newSource(Options{URL: url, Ref: "v1"})
		Equal(t, url, []any{s.Name(), s.HasSnapshots(), s.Remote()}, []any{want, true, want[0] != '/'})
	}
	Equal(t, "a folder's URL", newSource(Options{URL: "https://h.example/a.zip/"}).HasSnapshots(), false)
	for cause, o := range map[string]Options{
		"the ref":       {URL: "git+file:///r", Ref: "--quiet"},
		"a branch":      {URL: "https://h.example/{ref}", Ref: "a/../b"},
		"path or query": {URL: "https://h.example{ref}/a.zip"},
		"git+https://":  {URL: "git+ftp://h.example/r"},
		"key ref":       {URL: "git+https://h.example/r#main"},
		"http, ssh or":  {URL: "git://h.example/r"},
		"use a key":     {URL: "git+ssh://u:s3cret@h.example/r"},
		"be listed":     {URL: "https://h.example/", Layout: Catalog},
	} {
		_, err := New(o)
		Refused(t, err, atom.Config, cause)
	}
}

func TestEveryLayoutInEveryKindOfArchive(t *testing.T) {
	commit := strings.Repeat("a", 40)
	for _, folder := range []string{"kind/slug/1.0.0+build.1", "compositions/kind/slug@1.0.0+build.1", "kind/slug@1.0.0+build.1", id} {
		for _, files := range []Files{draft.In(folder), draft.In("top/" + folder)} {
			origin, dir := NewOrigin(t), t.TempDir()
			origin.Publish("d", Files{"a.tgz": files.TarGz(commit), "a.zip": files.Zip(commit)}).Write(t, dir)
			for _, url := range []string{origin.URL + "/d/a.tgz", origin.URL + "/d/a.zip", dir + "/a.tgz", dir + "/a.zip"} {
				s := newSource(Options{URL: url})
				got, result, err := get(t, s, Request{})
				Check(t, err)
				Equal(t, url, []any{got, result.Commit}, []any{draft, commit})
				Equal(t, "list", Must(s.List(t.Context())), []Listed{{ID(id), atom.Draft}})
				Equal(t, "manifest", Must(s.Manifest(t.Context(), ID(id))).ID, ID(id))
				s.Close()
			}
		}
	}
}

func TestAnotherKindOfArchiveIsRefusedWithTheKindsThatWork(t *testing.T) {
	dir := t.TempDir()
	Files{"a.tar.xz": "packed"}.Write(t, dir)
	wantRefusal(t, newSource(Options{URL: dir + "/a.tar.xz"}), atom.Unreachable, ".tar.gz, .tgz or .zip")
}

func TestAManifestThatCannotBeReadIsNotAbsent(t *testing.T) {
	const manifest = "kind/slug@1.0.0+build.1/atom.toml"
	packed := draft.In("kind/slug@1.0.0+build.1").Zip("")
	// Each offset is from the name: back to the entry's signature, and to its method in the list at the end.
	for damage, at := range map[string]int{"header": strings.Index(packed, manifest) - 30, "method": strings.LastIndex(packed, manifest) - 36} {
		t.Run(damage, func(t *testing.T) {
			dir := t.TempDir()
			Files{"a.zip": packed[:at] + "\x0c" + packed[at+1:]}.Write(t, dir)
			wantRefusal(t, newSource(Options{URL: dir + "/a.zip"}), atom.Inconclusive, "damaged", "deflate")
		})
	}
}

func TestASnapshotThatWasMadeForAPinCanBeSearched(t *testing.T) {
	isolateGit(t)
	repo, disk := NewRepository(t), Must(store.Open(t.TempDir()))
	t.Cleanup(func() { Check(t, disk.Close()) })
	sourceAtRef := func(ref string) *Source {
		s := newSource(Options{URL: "git+file://" + repo.Dir, Ref: ref}).WithSnapshots(SnapshotOptions{Store: disk, TTL: time.Hour})
		t.Cleanup(s.Close)
		return s
	}
	commit := repo.Commit(Unhashed(id, atom.Draft, Files{"a.txt": "1"}, `description = "a blue palette"`).In(id))
	repo.Commit(Simple(numberedID, atom.Draft, "other").In(numberedID))
	_, result, err := get(t, sourceAtRef("HEAD"), Request{Commit: commit})
	Check(t, err)
	Equal(t, "from the commit", result.Outdated, true)

	want := []Described{{Listed: Listed{ID(id), atom.Draft}, Description: "a blue palette"}}
	Equal(t, "described without a download", Must(sourceAtRef(commit).Kept(false).Describe(t.Context())), want)
}

func TestACatalogKeepsWhatTheFixedLayoutsGive(t *testing.T) {
	const loose, site = "cat/kind/loose@1.0.0", "cat/kind/own@1.0.0"
	files := draft.In("compositions/kind/slug@1.0.0+build.1").And(Simple(site, atom.Published, "x").In("kinds/own/1.0.0")).And(Files{
		"ATOMS.yml": "atom_types: [kind]", "atoms/kind/slug.json": `{"version": "1.0.0+build.1"}`,
		"atoms/kind/loose.json": `{"version": "1.0.0"}`, "atoms/kind/bad.json": "{",
	})
	dir := t.TempDir()
	files.In("checkout").With("a.zip", files.Zip("")).Write(t, dir)
	for _, url := range []string{dir + "/checkout", dir + "/a.zip"} {
		s := newSource(Options{URL: url})
		wantFiles(t, s, draft)
		Equal(t, "list", Must(s.List(t.Context())), []Listed{{ID(loose), atom.Draft}, {ID(site), atom.Published}, {ID(id), atom.Draft}})
		for name, want := range map[string]string{loose: "atom.toml loose.json", site: "a.txt atom.toml"} {
			var names []string
			for _, file := range Must(s.Fetch(t.Context(), Request{ID: ID(name)})).Content.Files {
				names = append(names, file.Name)
			}
			Equal(t, name, strings.Join(names, " "), want)
		}
		_, err := s.Fetch(t.Context(), Request{ID: ID("cat/kind/bad@1.0.0")})
		Refused(t, err, atom.Invalid, "bad.json", "not valid JSON")
		_, err = newSource(Options{URL: url, Layout: Repo}).Fetch(t.Context(), Request{ID: ID(loose)})
		Refused(t, err, atom.NotFound)
	}
}

func TestAFolderMayChangeItsLayout(t *testing.T) {
	const plain = "cat/kind/plain@1.0.0"
	dir := t.TempDir()
	draft.In("kind/slug@1.0.0+build.1").With("atoms/kind/plain.json", `{"version": "1.0.0"}`).Write(t, dir)
	s := newSource(Options{URL: dir})
	wantFiles(t, s, draft)
	Check(t, os.Mkdir(dir+"/compositions", 0o755))
	Check(t, os.Rename(dir+"/kind", dir+"/compositions/kind"))
	wantFiles(t, s, draft)
	Files{"ATOMS.yml": "name: cat"}.Write(t, dir)
	Must(s.Fetch(t.Context(), Request{ID: ID(plain)}))
	Equal(t, "list", Must(s.List(t.Context())), []Listed{{ID(plain), atom.Draft}, {ID(id), atom.Draft}})
}

// meddlingStage calls meddle when it has got the named file.
type meddlingStage struct {
	memoryStage
	file   string
	meddle func()
}

func (s *meddlingStage) Put(name string, r io.Reader) (atom.File, error) {
	file, err := s.memoryStage.Put(name, r)
	if name == s.file {
		s.meddle()
	}
	return file, err
}

func TestADraftThatChangesWhileAFolderIsReadIsNoMixOfVersions(t *testing.T) {
	version := func(n int) Files { return Unhashed(id, atom.Draft, Files{"a": fmt.Sprint(n), "b": fmt.Sprint(n)}) }
	for name, change := range map[string]func(dir string, n int){
		"a link is switched": func(dir string, n int) {
			version(n).Write(t, fmt.Sprint(dir, "/", n, "/", id))
			Check(t, os.Symlink(fmt.Sprint(n), dir+"/next"))
			Check(t, os.Rename(dir+"/next", dir+"/source"))
		},
		"files are written in place": func(dir string, n int) {
			version(n).Write(t, dir+"/source/"+id)
			Check(t, os.Chtimes(dir+"/source/"+id+"/a", time.Time{}, time.Unix(int64(n), 0)))
		},
	} {
		for _, changes := range []int{1, maxReadings} {
			dir, done := t.TempDir(), 0
			change(dir, 0)
			stage := &meddlingStage{file: "a", meddle: func() {
				if done < changes {
					done++
					change(dir, done)
				}
			}}
			result, err := newSource(Options{URL: dir + "/source"}).Fetch(t.Context(), Request{ID: ID(id), Stage: stage})
			if changes == maxReadings {
				Refused(t, err, atom.Inconclusive, "keep changing")
			} else {
				Equal(t, name, result.Content.Files, version(1).Described())
			}
		}
	}
}

func TestAFolderWhoseFilesAlwaysLookChangedIsRead(t *testing.T) {
	dir, files, touches := t.TempDir(), Unhashed(id, atom.Draft, Files{"a": "x"}), int64(0)
	files.Write(t, dir+"/"+id)
	stage := &meddlingStage{file: atom.ManifestName, meddle: func() {
		touches++
		Check(t, os.Chtimes(dir+"/"+id+"/"+atom.ManifestName, time.Time{}, time.Unix(touches, 0)))
	}}
	Equal(t, "files", Must(newSource(Options{URL: dir}).Fetch(t.Context(), Request{ID: ID(id), Stage: stage})).Content.Files, files.Described())
	touches = 0
	_, err := newSource(Options{URL: dir}).Fetch(t.Context(), Request{ID: ID(id), Stage: stage, MaxSize: int64(len(files[atom.ManifestName]))})
	Refused(t, err, atom.OverLimit)
	Equal(t, "readings before a failure counts", touches, maxReadings)
}

// isolateGit keeps the developer's own settings and proxy from the git that a source runs.
func isolateGit(t *testing.T) (home string) {
	home = t.TempDir()
	for name, value := range map[string]string{
		"HOME": home, "XDG_CONFIG_HOME": home, "GIT_CONFIG_NOSYSTEM": "1", "no_proxy": "127.0.0.1",
		"http_proxy": "http://127.0.0.1:1", "https_proxy": "http://127.0.0.1:1",
	} {
		t.Setenv(name, value)
	}
	return home
}

func TestARepositoryGivesItsCommittedBytesAtAnyRef(t *testing.T) {
	repo, origin := NewRepository(t), NewOrigin(t)
	Files{".gitconfig": "[core]\nautocrlf = true"}.Write(t, isolateGit(t))
	t.Setenv("GIT_DIR", "/nonexistent") // as in a hook
	origin.Break(repo.Backend())
	first := repo.Commit(draft.In(id).With(".gitattributes", "* export-ignore"))
	repo.Git("tag", "--annotate", "--message=v1", "v1")
	repo.Git("branch", "old")
	edited := draft.With("a.txt", "edited")
	repo.Commit(edited.In(id))
	for _, url := range []string{"git+file://" + repo.Dir, "git+" + origin.URL + "/catalog.git"} {
		for ref, want := range map[string]Files{"": edited, "main": edited, "old": draft, "v1": draft, first: draft} {
			wantFiles(t, newSource(Options{URL: url, Ref: ref}), want)
		}
		wantRefusal(t, newSource(Options{URL: url, Ref: "absent"}), atom.Inconclusive, "no such ref")
	}

	s := newSource(Options{URL: "git+" + origin.URL + "/catalog.git", Ref: "v1"})
	_, result, _ := get(t, s, Request{})
	Equal(t, "commit and time", []any{result.Commit, result.ModifiedAt.IsZero()}, []any{first, false})
	before := origin.Count("")
	wantFiles(t, s, draft)
	Equal(t, "requests to learn that nothing changed", origin.Count("")-before, 2)
}

func TestGitWorksWithEitherHashAndARelativeTMPDIR(t *testing.T) {
	t.Chdir(isolateGit(t))
	for format, usersDefault := range map[string]string{"sha1": "sha256", "sha256": "sha1"} {
		repo := NewRepository(t)
		Check(t, os.RemoveAll(repo.Dir+"/.git"))
		repo.Git("init", "--quiet", "--object-format="+format)
		commit := repo.Commit(draft.In(id))
		Check(t, os.Mkdir(format, 0o755))
		t.Run(format, func(t *testing.T) {
			t.Setenv("GIT_DEFAULT_HASH", usersDefault)
			t.Setenv("TMPDIR", format)
			_, got, err := get(t, newSource(Options{URL: "git+file://" + repo.Dir}), Request{})
			Check(t, err)
			Equal(t, "the commit", got.Commit, commit)
		})
	}
}

func TestGitUsesSSHAndHelpersAsTheUserSetThemUp(t *testing.T) {
	repo, origin := NewRepository(t), NewOrigin(t)
	home := isolateGit(t)
	repo.Commit(draft.In(id))
	// This stands in for ssh: it runs the remote command here.
	Check(t, os.WriteFile(home+"/ssh", []byte("#!/bin/sh\nfor last; do :; done\nexec sh -c \"$last\"\n"), 0o755))
	t.Setenv("GIT_SSH_COMMAND", home+"/ssh")
	wantFiles(t, newSource(Options{URL: "git@host.invalid:" + repo.Dir}), draft)
	wantFiles(t, newSource(Options{URL: "git+ssh://host.invalid" + repo.Dir}), draft)

	origin.Break(func(w http.ResponseWriter, r *http.Request) bool {
		if _, password, _ := r.BasicAuth(); password != "s3cret" {
			return Answer(401, "", "WWW-Authenticate", `Basic realm="git"`)(w, r)
		}
		return repo.Backend()(w, r)
	})
	url := "git+" + origin.URL + "/catalog.git"
	Check(t, os.WriteFile(home+"/ask", []byte("#!/bin/sh\necho s3cret\n"), 0o755))
	t.Setenv("GIT_ASKPASS", home+"/ask")
	wantFiles(t, newSource(Options{URL: url}), draft)
	t.Chdir(home)
	t.Setenv("GIT_ASKPASS", "./ask")
	wantFiles(t, newSource(Options{URL: url}), draft)
	t.Setenv("GIT_ASKPASS", home+"/ask")
	t.Setenv("VSCODE_GIT_ASKPASS_MAIN", "/editor/main.js") // The user has set their own in the editor's terminal.
	wantFiles(t, newSource(Options{URL: url}), draft)
	t.Setenv("VSCODE_GIT_ASKPASS_MAIN", home+"/main.js") // The one beside that would ask a person.
	wantRefusal(t, newSource(Options{URL: url}), atom.Inconclusive, "trying again will not help", "a mount keeps the GIT_ASKPASS")
	wantFiles(t, newSource(Options{URL: strings.Replace(url, "//", "//u:s3cret@", 1)}), draft)
	wantFiles(t, newSource(Options{URL: url, Token: func() (string, error) { return "s3cret", nil }}), draft)
	Files{".gitconfig": "[credential]\nhelper = \"!f() { echo username=u; echo password=s3cret; }; f\""}.Write(t, home)
	wantFiles(t, newSource(Options{URL: url}), draft)

	Check(t, os.Rename(home+"/.gitconfig", home+"/work"))
	Files{".gitconfig": "[includeIf \"hasconfig:remote.*.url:" + origin.URL + "/**\"]\npath = work"}.Write(t, home)
	if exec.Command("git", "-c", "remote.a.url="+origin.URL+"/a", "config", "credential.helper").Run() != nil {
		t.Skip("git knows hasconfig from 2.36")
	}
	wantFiles(t, newSource(Options{URL: url}), draft)
}

func TestGitKeepsTheCredentialsThatTheUserHasSaved(t *testing.T) {
	repo, origin := NewRepository(t), NewOrigin(t)
	home := isolateGit(t)
	repo.Commit(draft.In(id))
	origin.Break(func(w http.ResponseWriter, r *http.Request) bool {
		if user, password, _ := r.BasicAuth(); password != "s3cret" && user != "t0ken" {
			return Answer(401, "", "WWW-Authenticate", `Basic realm="git"`)(w, r)
		}
		return repo.Backend()(w, r)
	})
	as := func(user string) string { return strings.Replace(origin.URL, "//", "//"+user, 1) }
	saved := as("u:s3cret@") + "\n" + as("other:wrong@") + "\n"
	Files{".gitconfig": "[credential]\nhelper = store", ".git-credentials": saved}.Write(t, home)
	withUser := func(user string, token func() (string, error)) *Source {
		return newSource(Options{URL: "git+" + as(user) + "/catalog.git", Token: token})
	}

	wantFiles(t, withUser("", func() (string, error) { return "s3cret", nil }), draft)
	wantRefusal(t, withUser("", func() (string, error) { return "expired", nil }), atom.Inconclusive, "refused")
	wantRefusal(t, withUser("u:wrong@", nil), atom.Inconclusive, "refused")
	wantFiles(t, withUser("u@", nil), draft)
	wantFiles(t, withUser("t0ken@", nil), draft)
	_, err := withUser("expired-t0ken@", nil).Manifest(t.Context(), ID(id))
	Refused(t, err, atom.Inconclusive, "refused")
	Equal(t, "the token is in the message", strings.Contains(err.Error(), "t0ken"), false)
	Contains(t, string(Must(os.ReadFile(home+"/.git-credentials"))), "//u:s3cret@", "//other:wrong@")

	origin.Break(func(w http.ResponseWriter, r *http.Request) bool { // This host hides what a caller may not read.
		if user, _, _ := r.BasicAuth(); user != "t0ken" {
			return Answer(404, "")(w, r)
		}
		return repo.Backend()(w, r)
	})
	wantFiles(t, withUser("t0ken@", nil), draft)
}

func TestGitFaults(t *testing.T) {
	repo, origin, elsewhere := NewRepository(t), NewOrigin(t), NewOrigin(t)
	isolateGit(t)
	scratch := t.TempDir()
	t.Setenv("TMPDIR", scratch)
	repo.Commit(draft.In(id))
	options := Options{URL: "git+" + origin.URL + "/catalog.git", Retries: 1, Token: func() (string, error) { return "s3cret", nil }}
	once := Times(1, Down)
	origin.Break(func(w http.ResponseWriter, r *http.Request) bool { return once(w, r) || repo.Backend()(w, r) })
	wantFiles(t, newSource(options), draft)

	origin.Break(RedirectTo(elsewhere.URL))
	wantRefusal(t, newSource(options), atom.Unreachable, "302")
	Equal(t, "requests that took the token elsewhere", elsewhere.Count(""), 0)

	origin.Break(Hang)
	options.Timeout = 300 * time.Millisecond
	wantRefusal(t, newSource(options), atom.Unreachable, "timed out")

	t.Setenv("PATH", scratch)
	wantRefusal(t, newSource(options), atom.Config, "the program git")
	Equal(t, "left behind", Must(filepath.Glob(scratch+"/*")), nil)
}
