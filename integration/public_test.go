//go:build linux

package integration

import (
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"go.yaml.in/yaml/v3"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func publicCatalogs(t *testing.T) string {
	dir := os.Getenv("ATOMS_PUBLIC_CATALOGS")
	if dir == "" {
		t.Skip("ATOMS_PUBLIC_CATALOGS does not name the archives of the public catalogs")
	}
	return Must(filepath.Abs(dir))
}

// expectedAtom is a row of expected.tsv, with the bytes that tar unpacks for it.
type expectedAtom struct {
	id      string
	retired bool
	files   Files
}

func expectedAtoms(t *testing.T, dir string) (byCatalog map[string][]expectedAtom) {
	byCatalog, unpacked := map[string][]expectedAtom{}, t.TempDir()
	for _, archive := range Must(filepath.Glob(dir + "/*.tar.gz")) {
		Must(exec.Command(needProgram(t, "tar"), "-xzf", archive, "-C", unpacked).Output())
	}
	_, rows, _ := strings.Cut(string(Must(os.ReadFile(dir+"/expected.tsv"))), "\n")
	for row := range strings.Lines(rows) {
		columns := strings.Split(strings.TrimSpace(row), "\t")
		expected := expectedAtom{id: columns[0], retired: columns[1] == "retired", files: Files{}}
		catalog, names := ID(expected.id).Catalog, strings.Fields(columns[2])
		folder := path.Dir(names[0])
		for _, name := range names { // The atom's folder is the shortest.
			folder = min(folder, path.Dir(name))
		}
		for _, name := range names {
			expected.files[strings.TrimPrefix(name, folder+"/")] = string(Must(os.ReadFile(unpacked + "/" + catalog + "-HEAD/" + name)))
		}
		byCatalog[catalog] = append(byCatalog[catalog], expected)
	}
	return byCatalog
}

// wantSourceFiles compares all but a generated manifest.
func (w *world) wantSourceFiles(id string, want Files) {
	w.t.Helper()
	got, err := Read(os.DirFS(w.path(id)))
	if _, own := want[atom.ManifestName]; !own && err == nil {
		Contains(w.t, got[atom.ManifestName], "# Generated")
		got = got.Without(atom.ManifestName)
	}
	Equal(w.t, fmt.Sprint(id, " ", err), got, want)
}

func TestEveryAtomOfThePublicCatalogs(t *testing.T) {
	t.Parallel()
	dir, g := publicCatalogs(t), newGitHub(t)
	w, expected := g.freshWorld(t), expectedAtoms(t, dir)
	var config strings.Builder
	config.WriteString("cache.not_found_ttl_seconds = 3600\n")                                      // A listing asks again after this long.
	for _, folded := range []string{"model-atoms", "policy-atoms", "prompt-atoms", "skill-atoms"} { // These are not built in.
		fmt.Fprintf(&config, "[[source]]\ncatalog = %q\nurl = 'https://codeload.github.com/convergent-systems-co/%s/tar.gz/{ref}'\n", folded, folded)
	}
	Files{".atoms/config.toml": config.String()}.Write(t, w.home)
	w.mount()
	rows := 0
	for catalog, atoms := range expected {
		g.serve(catalog, string(Must(os.ReadFile(dir+"/"+catalog+".tar.gz"))))
		for _, a := range atoms {
			if rows++; a.retired {
				w.wantErrno(a.id, syscall.EACCES)
			} else {
				w.wantSourceFiles(a.id, a.files)
			}
		}
		Equal(t, catalog+" lists nothing else", len(w.report(0, "cache", "list", "--remote", catalog).Atoms), len(atoms))
		Equal(t, "requests for "+catalog, g.Count(catalog), 1)
	}
	Equal(t, "rows", rows, 905)
}

func TestValidateAgreesWithReadersOnThePublicCatalogs(t *testing.T) {
	dir := publicCatalogs(t)
	w := newWorld(t)
	w.sh("mkdir all; for archive in " + dir + "/*.tar.gz; do tar -xzf $archive -C all; done")
	report, want := w.report(1, "validate", "all"), map[string]bool{}
	for _, atoms := range expectedAtoms(t, dir) {
		for _, a := range atoms {
			want[a.id] = true
		}
	}
	got, problems := map[string]bool{}, map[string]int{}
	for _, info := range report.Atoms {
		got[info.ID] = true
	}
	for _, problem := range report.Errors {
		problems[strings.Split(problem.Path, "/")[1]]++
	}
	Equal(t, "atoms", got, want)
	Equal(t, "problems", problems, map[string]int{"brand-atoms-HEAD": 6, "pipeline-atoms-HEAD": 1, "skill-atoms-HEAD": 4})
	Equal(t, "references that lead nowhere", strings.Contains(strings.Join(report.Warnings, "\n"), "leads nowhere"), false)
}

func TestPublicCatalogsInAFolder(t *testing.T) {
	dir := publicCatalogs(t)
	w := newWorld(t)
	w.sh("tar -xzf " + dir + "/policy-atoms.tar.gz")
	w.configure("[[source]]\ncatalog = 'policy-atoms'\nurl = '~/policy-atoms-HEAD'",
		fmt.Sprintf("[[source]]\ncatalog = 'ai-atoms'\nurl = '%s/ai-atoms-sample'", dir))
	w.expect(0, "cache", "fetch", "policy-atoms", "ai-atoms")
	for _, a := range expectedAtoms(t, dir)["policy-atoms"] {
		if !a.retired {
			w.wantSourceFiles(a.id, a.files)
		}
	}
	Equal(t, "ai's atoms", len(Must(fs.Glob(os.DirFS(w.root), "ai-atoms/*/*/*.json"))), 4)
}

func TestABuiltInCatalogNeedsNoConfig(t *testing.T) {
	t.Parallel()
	g := newGitHub(t)
	w := g.freshWorld(t)
	g.serve("brand-atoms", Files{
		"ATOMS.yml": "atom_types: [palette]", "palettes/dusk/1.0.0/atom.yaml": "name: Dusk\n",
	}.In("brand-atoms-HEAD").TarGz(""))
	const spec = "schema-atoms/design-spec/s@1.0.0"
	inArchiveOnly := Simple(spec, atom.Published, "text")
	g.serve("schema-atoms", inArchiveOnly.In("top/compositions/design-spec/s@1.0.0").TarGz(""))
	w.mount()
	Equal(t, "catalogs, with the example", len(w.list(".")), 18)
	w.sh("ls -lR .atoms/cache")
	Equal(t, "requests for listings", g.Count(""), 0)
	Equal(t, "cat", w.sh("cat ~/.atoms/cache/brand-atoms/palette/dusk@1.0.0/atom.yaml"), "name: Dusk\n")
	Equal(t, "requests", g.Count(""), 1)
	w.want(spec, inArchiveOnly)
	w.wantErrno("brand-atoms/palette/typo@1.0.0", syscall.ENOENT)
	w.wantErrno("key-atoms/k/s@1.0.0", syscall.EHOSTUNREACH)
}

func TestEveryReferenceOfEveryBrandResolvesByPath(t *testing.T) {
	t.Parallel()
	dir, g := publicCatalogs(t), newGitHub(t)
	g.serve("brand-atoms", string(Must(os.ReadFile(dir+"/brand-atoms.tar.gz"))))
	w := g.freshWorld(t)
	w.mount()
	resolved := 0
	for _, a := range expectedAtoms(t, dir)["brand-atoms"] {
		var brand struct {
			References struct {
				Palette string
				Fonts   map[string]string
			}
		}
		if Check(t, yaml.Unmarshal([]byte(a.files["brand.yaml"]), &brand)); brand.References.Palette == "" {
			continue
		}
		references := []string{"palette/" + brand.References.Palette}
		for _, font := range brand.References.Fonts {
			references = append(references, "font/"+font)
		}
		for _, reference := range references {
			if _, err := os.ReadFile(w.path("brand-atoms", reference, "atom.yaml")); err != nil {
				t.Errorf("%s: %v", a.id, err)
			}
			resolved++
		}
	}
	Equal(t, "references", resolved, 630)
	Equal(t, "requests", g.Count(""), 1)
}

func TestAPinOfABuiltInCatalogOutlastsAnEdit(t *testing.T) {
	t.Parallel()
	const nord = "brand-atoms/palette/nord@1.0.0"
	g := newGitHub(t)
	push := func(digit, text string) {
		files := Files{"ATOMS.yml": "atom_types: [palette]", "palettes/nord/1.0.0/atom.yaml": text}
		commit := strings.Repeat(digit, 40)
		g.serve("brand-atoms", files.In("top").TarGz(commit), commit)
	}
	author, runner := g.freshWorld(t), g.freshWorld(t)
	lock := author.home + "/atoms.lock"
	push("a", "name: pinned")
	author.expect(0, "cache", "lock", "--output", lock, nord)
	push("b", "name: edited")
	runner.mount("--lock", lock)
	runner.wantSourceFiles(nord, Files{"atom.yaml": "name: pinned"})
}
