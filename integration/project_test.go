//go:build linux

package integration

import (
	"encoding/json"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/project"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

// studio is a world whose catalog is a git repository of plain files: a brand that needs a palette and two fonts.
type studio struct {
	*world
	repository *Repository
	files      Files
}

const (
	acme  = "acme-atoms/"
	brand = acme + "brand/shop@1.0.0"
	dusk  = acme + "palette/dusk@1.0.0"
	sans  = acme + "font/sans@1.0.0"
	mono  = acme + "font/mono@1.0.0"
)

func newStudio(t *testing.T) *studio {
	s := &studio{world: newWorld(t), repository: NewRepository(t), files: Files{
		"ATOMS.yml":               "atom_types: [brand, palette, font]\n",
		"atoms/brand/shop.yaml":   "version: 1.0.0\npalette: dusk@1\nfonts: {body: sans@1, code: mono@1}\n",
		"atoms/brand/blog.yaml":   "version: 1.0.0\nfonts: {body: sans@1}\n",
		"atoms/palette/dusk.yaml": "version: 1.0.0\naccent: purple\n",
		"atoms/font/sans.yaml":    "version: 1.0.0\n",
		"atoms/font/mono.yaml":    "version: 1.0.0\n",
	}}
	s.repository.Commit(s.files)
	s.origin.Break(s.repository.Backend())
	s.configure(noRetries, s.source())
	return s
}

func (s *studio) source() string {
	return fmt.Sprintf("[[source]]\ncatalog = 'acme-atoms'\nurl = 'git+%s/catalog.git'", s.origin.URL)
}

// push changes one atom's file, or with no text removes it.
func (s *studio) push(atom, text string) {
	if s.files = s.files.With("atoms/"+atom+".yaml", text); text == "" {
		s.files = s.files.Without("atoms/" + atom + ".yaml")
	}
	s.repository.Commit(s.files)
}

// colleague has the same lock file and sources, and an empty cache.
func (s *studio) colleague() *world {
	other := worldOn(s.t, s.origin)
	other.configure(noRetries, s.source())
	Files{project.FileName: s.lockText()}.Write(s.t, other.home)
	return other
}

func (w *world) lockText() string { return string(Must(os.ReadFile(w.home + "/" + project.FileName))) }

func (w *world) wantPins(want ...string) {
	w.t.Helper()
	var got []string
	for _, id := range Must(verify.ParseLockFile("the file", []byte(w.lockText()))).IDs() {
		got = append(got, id.String())
	}
	Equal(w.t, "the pins", got, want)
}

func (w *world) findings(code int, args ...string) (rows []string) {
	w.t.Helper()
	var out struct{ Findings []project.Finding }
	Check(w.t, json.Unmarshal([]byte(w.expect(code, append([]string{"check", "--json"}, args...)...).stdout), &out))
	for _, finding := range out.Findings {
		rows = append(rows, finding.ID+" "+string(finding.Status))
	}
	return rows
}

func TestAProjectsLifeMountedOrNot(t *testing.T) {
	t.Parallel()
	for _, mounted := range []bool{false, true} {
		t.Run(fmt.Sprint("mounted=", mounted), func(t *testing.T) {
			s := newStudio(t)
			if mounted {
				s.mount()
			}
			Equal(t, "changes", len(s.report(0, "add", acme+"brand/shop@1").Changes), 4)
			s.wantPins(brand, mono, sans, dusk)
			Equal(t, "findings", s.findings(0, "--strict"), nil)

			before := s.lockText()
			s.push("palette/dusk", "version: 1.0.0\naccent: pink\u202e\n")
			shown := s.expect(0, "update", "--dry-run", "--diff").stdout
			Contains(t, shown, "--- "+dusk+"/dusk.yaml", "-accent: purple\n+accent: pink")
			Equal(t, "a control character reaches the terminal", strings.Contains(shown, "\u202e"), false)
			Equal(t, "the file after a dry run", s.lockText(), before)
			Equal(t, "findings", s.findings(0), []string{dusk + " changed"})
			s.findings(1, "--strict")

			for _, w := range []*world{s.world, s.colleague()} {
				w.expect(0, "vendor", "atoms")
				Contains(t, w.sh("cat atoms/"+acme+"palette/dusk@1/dusk.yaml"), "purple")
			}
			s.push("palette/dusk", "version: 1.0.0\naccent: pink\n")
			Equal(t, "changes", len(s.report(0, "update").Changes), 1)
			Contains(t, s.expect(1, "vendor", "--check", "atoms").stderr, dusk, "is not what is pinned")
			s.expect(0, "vendor", "atoms")
			Contains(t, s.sh("cat atoms/"+dusk+"/dusk.yaml"), "pink")
		})
	}
}

func TestAddAndRemove(t *testing.T) {
	s := newStudio(t)
	const blog = acme + "brand/blog@1.0.0"
	s.expect(0, "add", "--no-refs", "acme-atoms://atoms/brands/shop")
	s.wantPins(brand)
	Equal(t, "findings", s.findings(1), []string{brand + " unpinned_ref", brand + " unpinned_ref", brand + " unpinned_ref"})
	s.expect(0, "add", acme+"brand/shop@1", blog)
	s.wantPins(blog, brand, mono, sans, dusk)
	Equal(t, "aliases that are noted", strings.Count(s.lockText(), "wanted = "), 1)

	before := s.lockText()
	Contains(t, s.expect(1, "add", acme+"font/sans", acme+"font/typo@1").stderr, "font/typo@1")
	Contains(t, s.expect(1, "add", "sans").stderr, "atoms search sans")
	Contains(t, s.expect(4, "remove", "mono").stderr, brand+" refers to it")
	Contains(t, s.expect(1, "remove", "typo").stderr, "no pin")
	Equal(t, "the file after failures", s.lockText(), before)

	s.origin.Break(Down)
	s.expect(0, "remove", acme+"brand/shop")
	s.wantPins(blog, sans)
	s.expect(0, "remove", "blog")
	s.wantPins()
}

func TestAddWarnsOfADeprecationAndOfGitLFSPointers(t *testing.T) {
	s := newStudio(t)
	s.files = s.files.And(Files{
		"atoms/logo/1.0.0/atom.yaml": "version: 1.0.0\nlifecycle: deprecated\nsuperseded_by: " + dusk + "\n",
		"atoms/logo/1.0.0/logo.png":  "version https://git-lfs.github.com/spec/v1\noid sha256:" + strings.Repeat("a", 64) + "\nsize 5000\n",
	})
	s.repository.Commit(s.files)
	warnings := s.report(0, "add", acme+"atom/logo").Warnings
	Contains(t, strings.Join(warnings, "\n"), "deprecated; superseded by "+dusk, `"logo.png" is only a Git LFS pointer`)
	Equal(t, "warnings", warnings, s.report(0, "vendor", "copies").Warnings)
}

func TestASlugThatTwoClassesHave(t *testing.T) {
	s := newStudio(t)
	s.push("palette/shop", "version: 1.0.0\n")
	s.push("brand/shop", "version: 1.0.0\npalette: shop@1\n")
	s.expect(0, "add", brand, acme+"palette/shop")
	Contains(t, s.expect(4, "remove", "shop").stderr, "with its catalog and class")
	Contains(t, s.expect(0, "remove", "palette/shop").stderr, "it stays pinned")
	s.expect(0, "update", "shop")
	s.expect(0, "remove", "shop")
	s.wantPins()
}

func TestReferencesInACycleAndToNowhere(t *testing.T) {
	s := newStudio(t)
	s.push("font/sans", "version: 1.0.0\nmade_for: brand/shop\nlike: acme-atoms/font/gone@2\nmedia: text/plain\nsupersedes: brand/blog\n")
	warnings := s.report(0, "add", acme+"font/sans").Warnings
	s.wantPins(brand, mono, sans, dusk)
	Equal(t, "warnings", len(warnings), 1)
	Contains(t, warnings[0], "font/gone@2 leads nowhere")
	Equal(t, "findings", s.findings(0, "--strict"), nil)
	s.expect(0, "remove", "sans")
	s.wantPins()
}

func TestTooManyReferencesAreRefusedBeforeAnyIsFollowed(t *testing.T) {
	w := newWorld(t)
	var refs []string
	for i := range 10_001 {
		refs = append(refs, numbered(i))
	}
	w.origin.Publish(id, Atom(id, atom.Published, Files{"refs.json": string(Must(json.Marshal(map[string][]string{"uses": refs})))}))
	Contains(t, w.expect(1, "add", id).stderr, "10000", "--no-refs")
	Equal(t, "requests for the others", w.origin.Count("kind/n"), 0)
	w.expect(0, "add", "--no-refs", id)
	w.wantPins(id)
}

func TestUpdateKeepsWithinWhatWasAskedFor(t *testing.T) {
	s := newStudio(t)
	s.expect(0, "add", acme+"brand/shop@1")
	before := s.lockText()
	s.push("brand/blog", "version: 1.0.1\n")
	Contains(t, s.expect(0, "update").output(), "up to date")
	Equal(t, "the file after a commit to another atom", s.lockText(), before)

	s.push("palette/dusk", "")
	Contains(t, s.expect(0, "update").stderr, dusk+": left as it is")
	Equal(t, "the file after a whole class has gone", s.lockText(), before)

	s.push("brand/shop", "version: 1.1.0\npalette: dusk@1\nfonts: {body: sans@1}\n")
	s.push("palette/dusk", "version: 2.0.0\n")
	s.push("font/sans", "version: 1.2.0\n")
	s.expect(0, "update", "sans")
	s.wantPins(brand, mono, acme+"font/sans@1.2.0", dusk)
	done := s.expect(0, "update")
	s.wantPins(acme+"brand/shop@1.1.0", acme+"font/sans@1.2.0", dusk)
	Contains(t, done.stdout, "(from 1.0.0)", "removed")
	Contains(t, done.stderr, dusk+": version 2.0.0 is beyond what the atoms that need it refer to")
	s.push("brand/shop", "version: 2.3.0\n")
	Contains(t, s.expect(0, "update").stderr, "`atoms add "+acme+"brand/shop@2`")
	s.colleague().expect(0, "vendor", "atoms")

	before = s.lockText()
	s.push("font/sans", "version: 1.3.0\n")
	s.origin.Break(Down)
	s.expect(3, "update")
	s.expect(3, "check")
	Equal(t, "the file after an outage", s.lockText(), before)
}

func TestCheckTellsWhatIsTheMatterWithEachPin(t *testing.T) {
	s := newStudio(t)
	s.expect(0, "add", brand)
	s.push("font/mono", "version: 1.0.0\nlifecycle: deprecated\n")
	s.push("palette/dusk", "version: 1.1.0\n")
	Equal(t, "findings", s.findings(0), []string{mono + " deprecated", mono + " changed", dusk + " changed", dusk + " newer"})

	s.push("font/sans", "version: 1.0.0\nlifecycle: retired\n")
	s.sh("mkdir a b; cp atoms.lock a; cd b; atoms add --lock atoms.lock " + mono)
	rows := s.expect(1, "check", "a/atoms.lock", "b/atoms.lock").stdout
	Contains(t, squeeze(rows), "a/atoms.lock "+sans+" retired", "b/atoms.lock "+mono+" deprecated")

	s.push("font/sans", "version: 1.0.0\n")
	s.repository.Git("reset", "-q", s.repository.Git("commit-tree", "-m", "squashed", "HEAD^{tree}"))
	s.repository.Git("reflog", "expire", "--expire=now", "--all")
	s.repository.Git("gc", "-q", "--prune=now")
	for _, w := range []*world{s.world, s.colleague()} { // The first still has the files.
		Contains(t, strings.Join(w.findings(1), "\n"), dusk+" unavailable")
	}
}

func TestCheckTellsOfTheLifecycleOfAVersionThatWasRaisedInPlace(t *testing.T) {
	s := newStudio(t)
	s.expect(0, "add", mono, sans)
	s.push("font/mono", "version: 1.1.0\nlifecycle: deprecated\nsuperseded_by: "+dusk+"\n")
	s.push("font/sans", "version: 2.0.0\nlifecycle: retired\n")
	for _, w := range []*world{s.world, s.colleague()} {
		Equal(t, "findings", w.findings(1), []string{mono + " deprecated", mono + " changed", mono + " newer", sans + " retired"})
		Contains(t, w.expect(1, "check").stdout, "superseded by "+dusk)
	}
}

func TestCheckTellsOfARetirementInACheckoutWhoseVersionWasRaisedInPlace(t *testing.T) {
	s := newStudio(t)
	s.configure(fmt.Sprintf("[[source]]\ncatalog = 'acme-atoms'\nurl = %q", s.repository.Dir))
	s.expect(0, "add", sans)
	s.push("font/sans", "version: 2.0.0\nlifecycle: retired\n")
	Equal(t, "findings", s.findings(1), []string{sans + " retired"})
	Contains(t, s.expect(1, "vendor", "atoms").stderr, "retired")
}

func TestUpdateTellsOfTheRetirementOfAVersionThatWasRaisedInPlace(t *testing.T) {
	s := newStudio(t)
	s.expect(0, "add", sans)
	s.push("font/sans", "version: 2.0.0\nlifecycle: retired\n")
	Contains(t, s.expect(0, "update").stderr, sans+": left as it is: the atom is retired")
	Contains(t, s.expect(1, "--offline", "vendor", "atoms").stderr, "retired")
}

func TestUpdateResolvesAMerge(t *testing.T) {
	s := newStudio(t)
	s.expect(0, "add", acme+"palette/dusk@1")
	const commit = "git -c user.name=a -c user.email=a@example.com commit -qam change; "
	s.sh("git init -q -b main; git add atoms.lock; " + commit + "git branch other")
	s.push("palette/dusk", "version: 1.0.0\naccent: red\n")
	s.sh("atoms update; atoms add " + sans + "; " + commit + "git checkout -q other")
	s.push("palette/dusk", "version: 1.0.0\naccent: blue\n")
	s.sh("atoms update; atoms add " + mono + "; " + commit + "! git -c user.name=a -c user.email=a@example.com merge main")
	for _, command := range [][]string{{"check"}, {"add", brand}, {"vendor", "atoms"}, {"cache", "fetch", "--lock", "atoms.lock"}} {
		Contains(t, s.expect(4, command...).stderr, "conflict markers", "atoms update")
	}
	s.sh("cp atoms.lock conflicted.lock")
	Contains(t, s.expect(0, "update").stderr, "conflict markers", "atoms remove")
	s.wantPins(mono, sans, dusk)
	Equal(t, "findings", s.findings(0, "--strict"), nil)

	needFUSE(t)
	Contains(t, s.expect(0, "run", "--write-lock", "conflicted.lock", "true").stderr, "conflict markers", sans+": the command did not use it")
}

// Git merges the lines of the two files without a conflict, so that neither side's hash fits its files any more.
func TestUpdateResolvesAMergeOfChangesToDifferentFilesOfOneAtom(t *testing.T) {
	const serif = acme + "font/serif@1.0.0"
	s, files := newStudio(t), Files{"a.txt": "a", "m.txt": "m", "n.txt": "n", "z.txt": "z"}
	push := func(files Files) {
		s.repository.Commit(s.files.And(Atom(serif, atom.Draft, files).In("atoms/font/serif@1.0.0")))
	}
	push(files)
	s.sh("atoms add " + acme + "font/serif@1.0; cp atoms.lock base; cp atoms.lock theirs")
	push(files.With("a.txt", "ours"))
	s.sh("atoms update")
	push(files.With("z.txt", "theirs"))
	s.sh("atoms update --lock theirs; ! git merge-file atoms.lock base theirs")

	Contains(t, s.expect(0, "update", "--diff").stderr, "conflict markers")
	Equal(t, "the file", s.lockText(), string(Must(os.ReadFile(s.home+"/theirs"))))
}

func TestADiffOnlyNamesAFileThatIsNoTextAndSaysWhenTheOldFilesAreGone(t *testing.T) {
	w := newWorld(t)
	publish := func(text string) {
		w.origin.Publish(id, Atom(id, atom.Draft, Files{"a.bin": text + "\x00", "b.txt": strings.Repeat(text, 1<<20), "c.txt": text + "\n"}))
	}
	publish("old")
	w.expect(0, "add", id)
	publish("new")
	Contains(t, w.expect(0, "update", "--dry-run", "--diff", "--cache-dir", "empty").stderr, id+": there is no diff")
	Contains(t, w.expect(0, "update", "--diff").stdout, "/a.bin differ\n", "/b.txt differ\n", "-old\n+new\n")
}

func TestOfTwoRequestsForOnePinTheStricterIsKept(t *testing.T) {
	const font = acme + "font/sans@"
	ways := map[string]string{
		"one command": "atoms add %s %s",
		"a merge":     "atoms add %s; atoms add --lock theirs %s; touch base; ! git merge-file atoms.lock base theirs",
	}
	for _, tc := range []struct{ first, second, beyond string }{
		{"latest", "1.0.0", "1.0.1"}, {"1.0.0", "1.0", "1.0.1"}, {"1", "1.0", "1.1.0"}, {"latest", "1", "2.0.0"}, {"1", "latest", "2.0.0"},
	} {
		for way, script := range ways {
			t.Run(tc.first+" and "+tc.second+" in "+way, func(t *testing.T) {
				s := newStudio(t)
				s.sh(fmt.Sprintf(script, font+tc.first, font+tc.second))
				s.push("font/sans", "version: "+tc.beyond+"\n")
				s.expect(0, "update")
				s.wantPins(sans)
			})
		}
	}
}

func TestUpdateOnAFreshRootWarnsOfAPublishedAtomThatWasRewritten(t *testing.T) {
	w := newWorld(t)
	w.publish(id, atom.Published, "first")
	w.expect(0, "add", id)
	w.publish(id, atom.Deprecated, "first")
	Equal(t, "a warning for a deprecation", strings.Contains(w.expect(0, "update", "--cache-dir", "a").stderr, "other files"), false)
	w.publish(id, atom.Published, "second")
	Contains(t, w.expect(0, "update", "--cache-dir", "b").stderr, "published with other files")
}

func TestTheNearestLockFileIsUsed(t *testing.T) {
	s := newStudio(t)
	s.sh("atoms add " + sans + "; mkdir -p src/deep other/.git; cd src/deep; atoms add " + mono)
	s.wantPins(mono, sans)
	Contains(t, s.check(4, s.shell("cd other; atoms check")).stderr, "no atoms.lock", "atoms add")

	needFUSE(t)
	read := ` -- sh -c 'cat "$ATOMS_ROOT/` + dusk + `/dusk.yaml"'`
	Contains(t, s.check(0, s.shell("cd src; atoms run"+read)).stderr, "not pinned", "--locked")
	Contains(t, s.check(1, s.shell("cd src; atoms run --locked"+read)).stderr, dusk+": not in")
}

func TestAnotherUsersLockFileInAFolderSuchAsTmpIsNotUsedFromBelow(t *testing.T) {
	need(t, os.Geteuid() == 0, "root")
	s := newStudio(t)
	s.sh("mkdir -p shared/mine .git; chmod 1777 shared; cd shared; atoms add " + sans + "; cd mine; atoms check")
	s.sh("chown 4321 shared/atoms.lock; cd shared; atoms check")
	Contains(t, s.check(4, s.shell("cd shared/mine; atoms check")).stderr, "no atoms.lock")
}

func TestALockFileAsEditorsSaveIt(t *testing.T) {
	s := newStudio(t)
	s.expect(0, "add", brand)
	for form, text := range Saved(s.lockText()) {
		Files{project.FileName: text}.Write(t, s.home)
		s.expect(0, "update")
		Equal(t, "the file that is up to date, as "+form, s.lockText(), text)
		s.expect(0, "add", acme+"brand/blog")
		Equal(t, "pins, as "+form, strings.Count(s.lockText(), "[[atom]]"), 5)
	}
}

func TestALockedFolderOrADanglingLinkCostsNoLockFile(t *testing.T) {
	s := newStudio(t)
	s.sh("flock . atoms add " + sans + "; ln -s nowhere link.lock")
	s.wantPins(sans)
	Contains(t, s.expect(1, "add", "--lock", "link.lock", sans).stderr, "leads nowhere")
}

func TestALockFileKeepsItsOwnerAndMode(t *testing.T) {
	need(t, os.Geteuid() == 0, "root")
	s := newStudio(t)
	s.sh("atoms add " + sans + "; chown 4321:4322 atoms.lock; chmod 660 atoms.lock; atoms add " + mono)
	Equal(t, "owner and mode", s.sh("stat -c '%u:%g %a' atoms.lock"), "4321:4322 660\n")
}

func TestLockFilesThatCannotBeUsed(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	s := newStudio(t)
	s.sh("atoms add --lock host.lock " + sans + "; touch atoms.lock; truncate -s 8G huge.lock; ln -s /dev/zero endless.lock")
	bind(t, s.home+"/host.lock", s.home+"/atoms.lock")
	Contains(t, s.expect(1, "add", mono).stderr, "mount its folder")
	s.wantPins(sans)
	for _, name := range []string{"huge.lock", "endless.lock"} {
		Contains(t, s.expect(4, "check", name).stderr, "over the limit")
	}
}

func TestAColleagueIsToldWhichSourceToAdd(t *testing.T) {
	s := newStudio(t)
	s.configure(strings.Replace(s.source(), "://", "://deploy:secret@", 1))
	s.expect(0, "add", sans)
	Equal(t, "the file has the credential", strings.Contains(s.lockText(), "secret"), false)
	other, asked := s.colleague(), s.origin.Count("")
	other.configure()
	for _, command := range []string{"check", "update"} {
		Contains(t, other.expect(4, command).stderr, `"acme-atoms" has no source`, "[[source]]\ncatalog")
	}
	_, table, _ := strings.Cut(other.run("vendor", "atoms").stderr, "\n\n")
	Equal(t, "requests to the source that the file notes", s.origin.Count(""), asked)
	other.configure(table)
	other.expect(0, "vendor", "atoms")

	s.configure(fmt.Sprintf("[[source]]\ncatalog = 'acme-atoms'\nurl = %q", s.repository.Dir))
	Equal(t, "a local path is noted", strings.Contains(s.expect(0, "cache", "lock", mono).stdout, "source"), false)
}

func TestPinsOfACatalogThatMovesWithinItsRepository(t *testing.T) {
	s := newStudio(t)
	s.repository.Git("config", "uploadpack.allowAnySHA1InWant", "true")
	s.repository.Commit(s.files.In("old"))
	s.configure(noRetries, s.source(), "subdir = 'old'")
	s.expect(0, "add", sans, mono)
	other := s.colleague()

	s.repository.Commit(s.files.With("atoms/font/sans.yaml", "version: 1.0.0\nweight: bold\n").In("new"))
	moved := []string{noRetries, s.source(), "subdir = 'new'"}
	s.configure(moved...)
	s.expect(0, "update")
	Equal(t, "pins that note the new folder", strings.Count(s.lockText(), `subdir = "new"`), 2)

	other.configure(moved...)
	Contains(t, other.expect(1, "vendor", "atoms").stderr, `no folder "new"`, "add a [[mirror]] with the earlier subdir")
	other.configure(append(moved, strings.Replace(s.source(), "[[source]]", "[[mirror]]", 1), "subdir = 'old'")...)
	other.expect(0, "vendor", "atoms")
}

func TestVendor(t *testing.T) {
	s := newStudio(t)
	s.sh("atoms add " + brand + "; atoms vendor first; atoms vendor second; diff -r --no-dereference first second")
	Equal(t, "the folder", s.sh("cd first; ls -A; readlink "+acme+"font/sans@{1,1.0,latest}"), "acme-atoms\n"+strings.Repeat("sans@1.0.0\n", 3))

	other := s.colleague()
	other.configure("[[source]]\ncatalog = 'acme-atoms'\nurl = '" + s.home + "/first'")
	other.sh("atoms vendor atoms; atoms vendor --check atoms; rm atoms.lock; atoms add " + acme + "brand/shop@1")
	other.wantPins(brand, mono, sans, dusk)

	s.sh("rm -r .atoms/cache")
	asked := s.origin.Count("")
	for _, change := range []string{"echo >> " + sans + "/sans.yaml", "touch " + sans + "/more", "rm -r " + mono, "rm " + acme + "font/sans@1", "touch notes"} {
		s.sh("rm -r second; cp -a first second; atoms vendor --check second; cd second; " + change)
		s.expect(1, "vendor", "--check", "second")
	}
	Equal(t, "requests for checks", s.origin.Count(""), asked)
	Contains(t, s.expect(4, "vendor", "second").stderr, `"notes"`)
	s.sh("test -e second/notes")

	s.sh("atoms add " + sans + "; atoms remove shop; atoms vendor first")
	Equal(t, "what is left", s.sh("cd first; echo */*"), acme+"font\n")
	Equal(t, "atoms", len(Must(fs.Glob(os.DirFS(s.home), "first/*/*/*@1.0.0"))), 1)
}

func TestVendorMendsItsOwnFilesAndKeepsOthers(t *testing.T) {
	w := newWorld(t)
	w.publish(id, atom.Draft, "#!/bin/sh\n")
	w.sh("atoms add " + id + "; seq 4 | xargs -P4 -I{} atoms vendor right")
	const start = "rm -rf out; cp -a right out; cd out/" + catalog + "/kind; "
	for _, slip := range []string{"rm slug@latest", "chmod -x slug@1/a.txt", "mkdir slug@1/__pycache__; touch slug@1/__pycache__/a.pyc"} {
		w.sh(start + slip)
		w.expect(1, "vendor", "--check", "out")
		w.sh("atoms vendor out; diff -r --no-dereference right out; test -x out/" + id + "/a.txt")
	}
	for _, own := range []string{"slug@1.0.0", "slug@9.0.0", "other@1.0.0"} {
		w.sh(start + "mkdir -p " + own + "; touch " + own + "/notes")
		Contains(t, w.expect(4, "vendor", "out").stderr, own)
		w.sh("test -e out/" + catalog + "/kind/" + own + "/notes")
	}
	w.sh(start + "touch slug@1/notes; echo >>slug@1/a.txt")
	Contains(t, w.expect(0, "vendor", "out").stderr, "are removed", "notes")
	w.sh("mkdir -p outside/kind/.vendor-x; ln -s ../outside out/backup~; atoms vendor out; test -e outside/kind/.vendor-x")
}

func TestVendorCheckNamesWhatACheckoutHasChanged(t *testing.T) {
	w := newWorld(t)
	w.origin.Publish(id, Atom(id, atom.Draft, Files{"a.txt": "#!/bin/sh\n", "dos.txt": "a\r\n"}))
	const commit = "git add -A out; git -c user.name=n -c user.email=n@example.com commit -qm atoms; "
	w.sh("atoms add " + id + "; atoms vendor out; git init -q; " + commit)
	for clone, cause := range map[string]string{
		"git clone -q -c core.autocrlf=true . copy":                ".gitattributes",
		"git clone -q . copy; echo a >copy/out/" + id + "/dos.txt": ".gitattributes",
		"git clone -q -c core.symlinks=false . copy":               "core.symlinks",
		"git clone -q . copy; chmod -x copy/out/" + id + "/a.txt":  "not executable",
	} {
		w.sh("rm -rf copy; " + clone)
		Contains(t, w.expect(1, "vendor", "--check", "copy/out").stderr, cause)
	}
	w.sh("rm -rf copy; cp -a out copy; echo >> copy/" + id + "/a.txt")
	Equal(t, "an edit is blamed on git", strings.Contains(w.expect(1, "vendor", "--check", "copy").stderr, "line endings"), false)
	w.sh("echo '* -text' > out/.gitattributes; atoms vendor out; " + commit)
	w.sh("rm -rf copy; git clone -q -c core.autocrlf=true . copy; atoms vendor --check copy/out")
}

func TestAVendorFolderIsNeverTakenForACacheRoot(t *testing.T) {
	s := newStudio(t)
	s.sh("atoms add " + dusk + "; atoms vendor out")
	s.push("palette/dusk", "version: 1.0.0\naccent: red\n")
	for command, code := range map[string]int{"check": 4, "update --dry-run": 4, "cache fetch --refresh " + dusk: 4, "run --locked true": 125} {
		Contains(t, s.check(code, s.shell("ATOMS_ROOT=out atoms "+command)).stderr, "is a vendor folder")
	}
	s.sh("ATOMS_ROOT=out atoms vendor --check out")
}

func TestUpdateNamesTheVersionThatIsRefused(t *testing.T) {
	s := newStudio(t)
	s.expect(0, "add", acme+"font/sans@1", acme+"font/mono@1")
	s.files = s.files.And(Atom(acme+"font/sans@1.1.0", atom.Published, Files{"a.txt": "a"}).With("a.txt", "b").In("font/sans@1.1.0"))
	s.push("font/mono", "version: 1.1.0\n")
	said := s.expect(1, "update").stderr
	Equal(t, said, []bool{strings.Contains(said, "sans@1.1.0: "), strings.Contains(said, "beyond")}, []bool{true, false})
	s.wantPins(acme+"font/mono@1.1.0", sans)
}

func TestALockFileIsWrittenWhereModesCannotBeChanged(t *testing.T) {
	s, refusing := newStudio(t), failing(t, "fchmod", "EPERM")+"add "
	s.sh("umask 022; " + refusing + sans + "; grep -q INJECTED calls; chmod 640 atoms.lock; " + refusing + mono)
	s.wantPins(mono, sans)
	Equal(t, "its mode", s.sh("stat -c %a atoms.lock"), "640\n")
}

func TestVendorSyncsWhatItWrites(t *testing.T) {
	s, strace := newStudio(t), needProgram(t, "strace")
	calls := s.sh("atoms add " + sans + " >/dev/null; " + strace + " -fy -e fsync -o calls atoms vendor out >/dev/null; cat calls")
	for _, name := range []string{"", "/out", "/out/" + acme + "font", "/out/" + sans, "/out/" + sans + "/sans.yaml"} {
		Contains(t, calls, "<"+s.home+name+">")
	}
}

func TestWhoeverPinsADraftThatNoCommitHasSyncsIt(t *testing.T) {
	w, strace := newWorld(t), needProgram(t, "strace")
	needFUSE(t)
	w.origin.Put("a.tgz", Simple(id, atom.Draft, "x").In(id).TarGz(strings.Repeat("a", 40))) // Its URL takes no commit.
	w.configure(sourceAt(w.origin.URL + "/a.tgz"))
	for _, command := range []string{"add " + id, "cache lock " + id, `run --write-lock atoms.lock -- sh -c 'ls "$ATOMS_ROOT/` + id + `"'`} {
		w.sh("rm -rf atoms.lock .atoms/cache")
		calls := w.sh(strace + " -fy -e fsync -o calls atoms " + command + " >/dev/null; cat calls")
		Contains(t, calls, "/.state/content/", "/.state/pins/"+id+"/")
	}
}

func TestWriteLockNamesThePinsThatItDrops(t *testing.T) {
	s := newStudio(t)
	needFUSE(t)
	s.expect(0, "add", sans, mono)
	done := s.expect(0, "run", "--write-lock", "atoms.lock", "--", "sh", "-c", `ls "$ATOMS_ROOT/`+sans+`"`)
	Contains(t, done.stderr, mono+": the command did not use it")
	s.wantPins(sans)
}

func TestFetchOfAnAliasWithoutAMountWarns(t *testing.T) {
	s := newStudio(t)
	Contains(t, s.expect(0, "cache", "fetch", acme+"font/sans@1").stderr, "only in a mount or a vendor folder")
	Equal(t, "for an ID", s.expect(0, "cache", "fetch", "acme-atoms://fonts/sans@1.0.0").output(), s.path(sans)+"\n")
	s.wantErrno(acme+"font/sans@1", syscall.ENOENT)
}

// The pins note each reference that leads to an atom, and the others are warned of.
func TestEveryReferenceOfThePublicCatalogs(t *testing.T) {
	dir, w := publicCatalogs(t), newWorld(t)
	var sources, ids []string
	for catalog, atoms := range expectedAtoms(t, dir) {
		sources = append(sources, fmt.Sprintf("[[source]]\ncatalog = %q\nurl = %q", catalog, filepath.Join(dir, catalog+".tar.gz")))
		for _, a := range atoms {
			if !a.retired {
				ids = append(ids, a.id)
			}
		}
	}
	w.configure(sources...)
	got := map[string]bool{}
	for _, warning := range w.report(0, append([]string{"add"}, ids...)...).Warnings {
		if from, _, ok := strings.Cut(warning, ": its reference to"); ok {
			got[from+"\t-"] = true
		}
	}
	pins := Must(verify.ParseLockFile("the file", []byte(w.lockText())))
	for from, pin := range pins {
		for _, to := range pin.Notes.Refs {
			if alias, ok := atom.ParseAlias(to); ok {
				to = alias.Matches(pins.IDs())[0].String()
			}
			got[from.String()+"\t"+to] = true
		}
	}
	rows := strings.Split(strings.TrimSpace(string(Must(os.ReadFile(dir+"/references.tsv")))), "\n")[1:]
	want := map[string]bool{}
	for _, row := range rows {
		if want[row] = true; !got[row] {
			t.Errorf("missing: %s", row)
		}
	}
	for row := range got {
		if !want[row] {
			t.Errorf("not expected: %s", row)
		}
	}
}

func TestTheReferencesOfAnAgent(t *testing.T) {
	dir, w := publicCatalogs(t), newWorld(t)
	files := Must(Read(os.DirFS(dir + "/ai-atoms-sample")))
	var agent struct {
		Persona         string
		Tools, Policies []string
	}
	Check(t, json.Unmarshal([]byte(files["atoms/agent/code-reviewer.json"]), &agent))
	for _, name := range append(append(agent.Tools, agent.Policies...), agent.Persona) { // The sample lacks most of them.
		files["atoms/"+name+".json"] = `{"version": "1.0.0"}`
	}
	files.Write(t, w.home+"/ai")
	w.configure("[[source]]\ncatalog = 'ai-atoms'\nurl = '~/ai'")
	Equal(t, "pins", len(w.report(0, "add", "ai-atoms/agent/code-reviewer").Changes), 1+9)
}

func TestANameThatIsNearlyRightGetsASuggestion(t *testing.T) {
	s := newStudio(t)
	s.expect(0, "add", brand)
	for command, meant := range map[string]string{
		"add acme-atoms/font/snas@1":               acme + "font/sans@1",
		"add acme-atom/fonts/sans":                 acme + "font/sans",
		"add acme-atoms/font/Sans":                 acme + "font/sans",
		"cache fetch acme-atoms/font/dusk@1.0.0":   dusk,
		"cache fetch acme-atoms/font/sans@1.0.1":   sans,
		"cache fetch acme-atoms/Font/sans@1.0.0":   sans,
		"cache lock acme-atoms/palete":             acme + "palette",
		"cache inspect acme-atoms/font/monk@1.0.0": mono,
		"cache list --remote acme-atom":            "acme-atoms",
		"cache list --remote acme-atoms/palete":    acme + "palette",
		"search --catalog acme-atom dusk":          "acme-atoms",
		"search --catalog acme dusk":               "acme-atoms",
		"add acme/font/sans@1":                     acme + "font/sans@1",
		"serch dusk":                               "search",
		"remove shpo":                              "shop",
		"update fonts/sans":                        "font/sans",
		"cache fetch acme-atoms/font/other@1.0.0":  "",
		"cache inspect acme-atoms/brand/blog":      "",
	} {
		_, got, _ := strings.Cut(s.run(strings.Fields(command)...).stderr, "did you mean ")
		Equal(t, command, strings.TrimSuffix(got, "?\n"), meant)
	}
	Equal(t, "completion", s.expect(0, "__complete", "remove", acme+"p").stdout, dusk+"\n:4\n")
}

func TestAddOfflineWarnsOfStaleDraftsAndRefusesAnotherLockFiles(t *testing.T) {
	s := newStudio(t)
	s.expect(0, "add", "--lock", "other.lock", dusk)
	s.push("palette/dusk", "version: 1.0.0\naccent: red\n")
	s.expect(0, "cache", "fetch", "--refresh", dusk, sans, mono)
	s.expect(0, "cache", "fetch", "--lock", "other.lock")
	Contains(t, s.expect(3, "add", "--offline", dusk).stderr, "cached only for a lock file")

	Equal(t, "warnings for a fresh draft", s.expect(0, "add", "--offline", sans).stderr, "")
	s.age(2 * time.Hour)
	Contains(t, s.expect(0, "add", "--offline", mono).stderr, "stale drafts are pinned")
}

func TestAMirrorThatIsBehindTakesNoPinBack(t *testing.T) {
	s := newStudio(t)
	s.files.Write(t, s.home+"/behind")
	s.configure(noRetries, s.source(), "[[mirror]]\ncatalog = 'acme-atoms'\nurl = '~/behind'")
	s.push("font/sans", "version: 1.1.0\n")
	s.push("palette/dusk", "version: 1.0.0\naccent: red\n")
	s.expect(0, "add", acme+"font/sans@1", dusk)
	before := s.lockText()

	s.origin.Break(Down)
	for _, command := range [][]string{{"update", "sans"}, {"update", "dusk"}, {"check"}} {
		Contains(t, s.expect(3, command...).stderr, "503")
	}
	s.expect(3, "add", acme+"font/sans@1")
	Equal(t, "the lock file", s.lockText(), before)

	s.configure(noRetries, s.source(), "[[source]]\ncatalog = 'acme-atoms'\nurl = '~/behind'")
	s.expect(3, "update", "sans")
	Equal(t, "the lock file, with a second source", s.lockText(), before)
	s.expect(0, "add", mono)

	s.origin.Break(Answer(403, ""))
	s.expect(3, "add", acme+"font/sans@1")
}

func TestAPinGoesBelowItsVersionOnlyIfThatIsGone(t *testing.T) {
	at := func(version string) string { return catalog + "/kind/slug@" + version }
	for name, c := range map[string]struct {
		listed string
		fault  Fault // for 1.2.0
		exit   int
		want   string
	}{
		"the index is behind":           {"1.0.0", nil, 0, "updated"},
		"the index has no match":        {"2.0.0", nil, 0, "updated"},
		"gone":                          {"1.0.0", Answer(404, ""), 0, "removed"},
		"refused":                       {"1.0.0", Answer(403, ""), 3, "kept"},
		"refused, and with no match":    {"2.0.0", Answer(403, ""), 0, "kept"},
		"failing, and with no match":    {"2.0.0", Answer(500, ""), 3, "kept"},
		"broken, and with no match":     {"2.0.0", Answer(200, "id = ["), 1, "kept"},
		"the catalog has lost an index": {"", nil, 0, "kept"},
	} {
		t.Run(name, func(t *testing.T) {
			w := newWorld(t, noRetries)
			list := func(version string) {
				w.origin.Put("exports/catalog.json", `[{"class": "kind", "slug": "slug@`+version+`"}]`)
			}
			for _, version := range []string{"1.0.0", "1.1.0", "1.2.0"} {
				w.publish(at(version), atom.Draft, "old")
			}
			list("1.2.0")
			w.expect(0, "add", at("1.1.0"), at("1"))
			before := w.lockText()
			newer := w.publish(at("1.2.0"), atom.Draft, "new")
			if list(c.listed); c.listed == "" {
				w.origin.Break(Only("catalog.json", Answer(404, "")))
			} else if c.fault != nil {
				w.origin.Break(Only("1.2.0", c.fault))
			}
			update := w.expect(c.exit, "update")
			switch c.want {
			case "updated":
				w.wantPins(at("1.1.0"), at("1.2.0"))
				Contains(t, w.lockText(), Files{"a": newer["a.txt"]}.Hash())
			case "removed":
				w.wantPins(at("1.1.0"))
			default:
				Equal(t, "the lock file", w.lockText(), before)
				Contains(t, update.stderr, at("1.2.0"))
			}
		})
	}
}

func TestVendorOnAFullDiskLeavesTheFolderAsItWas(t *testing.T) {
	if !inNamespace(t) {
		return
	}
	s := newStudio(t)
	mountTmpfs(t, s.home+"/out", "size=256k")
	s.sh("atoms add " + acme + "font/sans@1 && atoms vendor out")
	const describe = "find out -printf '%p %l\n' | sort"
	before := s.sh(describe)
	s.push("font/sans", "version: 1.1.0\n"+strings.Repeat("# filler\n", 50_000))
	s.expect(0, "update")
	failed := s.expect(1, "vendor", "out")
	Contains(t, failed.stderr, "no space left")
	Equal(t, "changes", failed.stdout, "")
	Equal(t, "the folder", s.sh(describe), before)
}

func TestCheckAndADiffReadThePinsOfACommitTogether(t *testing.T) {
	const commits, atoms = 30, 300
	origin, lock, head, byCommit := NewOrigin(t), verify.LockFile{}, Files{}, map[string]Files{}
	for i := range atoms {
		commit, pinned := fmt.Sprintf("%040x", i%commits), Simple(numbered(i), atom.Draft, "pinned")
		lock[ID(numbered(i))] = &verify.Pinned{Files: pinned.Described(), Commit: commit}
		byCommit[commit] = byCommit[commit].And(pinned.In("top/" + numbered(i)))
		maps.Copy(head, Simple(numbered(i), atom.Draft, "head").In("top/"+numbered(i)))
	}
	origin.Put("HEAD.tar.gz", head.TarGz(""))
	for commit, files := range byCommit {
		origin.Put(commit+".tar.gz", files.TarGz(commit))
	}
	// check downloads each commit once more, to see whether it is gone.
	for command, downloads := range map[string]int{"check": 2 * commits, "update --dry-run --diff": commits} {
		w, before := worldOn(t, origin), origin.Count(".tar.gz")
		w.configure("cache.max_size = 1", snapshotAt(origin.URL+"/{ref}.tar.gz")) // No snapshot stays once it is closed.
		Files{"atoms.lock": string(lock.Encode())}.Write(t, w.home)
		Contains(t, w.sh("atoms "+command), numbered(atoms-1))
		if got := origin.Count(".tar.gz") - before; got > downloads+commits { // A straggler may find its snapshot closed.
			t.Errorf("%s took %d downloads, want about %d", command, got, downloads)
		}
	}
}
