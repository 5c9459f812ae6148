//go:build linux

package integration

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	. "github.com/atomcache/atomcache/internal/atomtest"
)

var (
	exampleBlock = regexp.MustCompile("(?s)```(?:console|\\w+ title=\"([^\"\n]+)\")(\n.*?)```")
	lastingStep  = regexp.MustCompile(`^(export|cd) [^&;|]+$`)
)

// A page's console blocks run in order, in one home folder. In their output, "…" stands for any text.
// A block that opens with ```toml title="PATH" is saved as that file.
func TestTheExamplesInTheDocs(t *testing.T) {
	pages := 0
	for _, page := range append(Must(filepath.Glob("../docs/*.md")), "../README.md") {
		text := string(Must(os.ReadFile(page)))
		if !strings.Contains(text, "```console") {
			continue
		}
		pages++
		t.Run(filepath.Base(page), func(t *testing.T) {
			w := newWorld(t)
			needFUSE(t)
			w.follow(text)
		})
	}
	Equal(t, "some pages have examples", pages > 0, true)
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
		_, listed, _ := strings.Cut(w.sh("atoms "+group+" --help"), "Available Commands:\n")
		listed, _, _ = strings.Cut(listed, "\n\n")
		Equal(t, "commands are listed", strings.Count(listed, "\n") > 3, true)
		for line := range strings.Lines(listed) {
			if name := strings.Fields(line)[0]; name != "help" {
				Contains(t, w.sh("atoms "+group+" "+name+" --help"), "Examples:")
			}
		}
	}
}
