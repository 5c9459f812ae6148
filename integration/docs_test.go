//go:build linux

package integration

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

var (
	exampleBlock = regexp.MustCompile("(?s)```(?:console|\\w+ title=\"([^\"\n]+)\")(\n.*?)```")
	lastingStep  = regexp.MustCompile(`^(export|cd) [^&;|]+$`)
)

// A page's console blocks run in order, in one home folder. In their output, "…" stands for any text.
// A block that opens with ```toml title="PATH" is saved as that file.
func TestTheExamplesInTheDocs(t *testing.T) {
	pages := 0
	for _, page := range manualPages() {
		text := string(Must(os.ReadFile(page)))
		if !strings.Contains(text, "```console") {
			continue
		}
		pages++
		t.Run(filepath.Base(page), func(t *testing.T) {
			t.Parallel()
			need(t, os.Geteuid() == 0 || !strings.Contains(text, "$ setpriv"), "root")
			for _, program := range []string{"python3", "node"} {
				if strings.Contains(text, "-- "+program) {
					needProgram(t, program)
				}
			}
			gitHub := newGitHub(t)
			gitHub.serve("brand-atoms", brandArchive())
			gitHub.freshWorld(t).forJobs().follow(text)
		})
	}
	Equal(t, "some pages have examples", pages > 0, true)
}

func manualPages() []string {
	return append(Must(filepath.Glob("../docs/*.md")), Must(filepath.Glob("../*.md"))...)
}

// brandArchive is the public catalog if the tests were given it, and else has the atoms that the manual reads.
func brandArchive() string {
	if dir := os.Getenv("ATOMS_PUBLIC_CATALOGS"); dir != "" {
		return string(Must(os.ReadFile(dir + "/brand-atoms.tar.gz")))
	}
	files := Files{
		"ATOMS.yml":                      "atom_types: [palette, font]\ncomposition_type: brand\ncomposition_dir: brands\n",
		"brands/stripe/1.0.0/brand.yaml": "references: {palette: stripe@1, fonts: [inter@1, jetbrainsmono-nerdfont@1]}\n",
	}
	for _, name := range []string{"palette/nord", "palette/stripe", "font/inter", "font/jetbrainsmono-nerdfont"} {
		class, slug, _ := strings.Cut(name, "/")
		files[class+"s/"+slug+"/1.0.0/atom.yaml"] = fmt.Sprintf("kind: %s\nid: %s\nversion: 1.0.0\n", class, slug)
	}
	return files.In("brand-atoms-HEAD").TarGz(strings.Repeat("a", 40))
}

// follow runs each command in a shell of its own, after the page's exports and changes of folder so far.
func (w *world) follow(page string) {
	preamble := "exec 2>&1\n"
	for _, block := range exampleBlock.FindAllStringSubmatch(page, -1) {
		if file := block[1]; file != "" {
			Files{strings.TrimPrefix(file, "~/"): block[2][1:]}.Write(w.t, w.home)
			continue
		}
		for _, example := range strings.Split(block[2], "\n$ ")[1:] {
			command, shown, _ := strings.Cut(example, "\n")
			got := strings.ReplaceAll(w.shell(preamble+command).wait().stdout, w.home, "~")
			pattern := strings.ReplaceAll(regexp.QuoteMeta(squeeze(shown)), "…", ".*")
			if !regexp.MustCompile("^" + pattern + "$").MatchString(squeeze(got)) {
				w.t.Errorf("$ %s\n%s\nbut the page shows:\n%s", command, got, shown)
			}
			if lastingStep.MatchString(command) {
				preamble += command + "\n"
			}
		}
	}
}

func squeeze(text string) string { return strings.Join(strings.Fields(text), " ") }

func TestEveryCommandHasAnExample(t *testing.T) {
	w := newWorld(t)
	for _, group := range []string{"", "cache"} {
		listed := regexp.MustCompile(`(?m)^  ([a-z]+)  +[A-Z]`).FindAllStringSubmatch(w.sh("atoms "+group+" --help"), -1)
		Equal(t, "commands are listed", len(listed) > 3, true)
		for _, line := range listed {
			if name := line[1]; name != "help" {
				Contains(t, w.sh("atoms "+group+" "+name+" --help"), "Examples:")
			}
		}
	}
}

func TestTheGoInTheDocsIsFromExamplesThatRun(t *testing.T) {
	examples, blocks := squeeze(string(Must(os.ReadFile("../example_test.go")))), 0
	for _, page := range manualPages() {
		for _, block := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(string(Must(os.ReadFile(page))), -1) {
			blocks++
			for line := range strings.Lines(block[1]) {
				Equal(t, page+" has a line of the examples: "+line, strings.Contains(examples, squeeze(line)), true)
			}
		}
	}
	Equal(t, "some pages have Go", blocks > 0, true)
}

func TestTheLinksInTheDocsLeadSomewhere(t *testing.T) {
	link, notInAnchor := regexp.MustCompile(`\]\(([^):#]*)(?:#([^)]+))?\)`), regexp.MustCompile(`[^\w -]`)
	for _, page := range manualPages() {
		prose := regexp.MustCompile("(?s)```.*?```").ReplaceAllString(string(Must(os.ReadFile(page))), "")
		for _, found := range link.FindAllStringSubmatch(prose, -1) {
			target, err := os.ReadFile(filepath.Join(filepath.Dir(page), cmp.Or(found[1], filepath.Base(page))))
			anchors := []string{""}
			for line := range strings.Lines(string(target)) {
				if _, heading, ok := strings.Cut(line, "# "); ok && line[0] == '#' {
					anchors = append(anchors, strings.ReplaceAll(notInAnchor.ReplaceAllString(strings.ToLower(heading), ""), " ", "-"))
				}
			}
			if err != nil || !slices.Contains(anchors, found[2]) {
				t.Errorf("%s: %s leads nowhere", page, found[0])
			}
		}
	}
}
