//go:build linux

package integration

import (
	"os"
	"regexp"
	"strings"
	"testing"

	. "github.com/atomcache/atomcache/internal/atomtest"
)

var consoleBlock = regexp.MustCompile("(?s)```console(\n.*?)```")

// A page's console blocks run in order, in one home folder. In their output, "…" stands for any text.
func TestTheExamplesInTheDocs(t *testing.T) {
	for _, page := range []string{"semantics.md", "cli.md", "security.md"} {
		t.Run(page, func(t *testing.T) {
			w := newWorld(t)
			needFUSE(t)
			blocks := consoleBlock.FindAllStringSubmatch(string(Must(os.ReadFile("../docs/"+page))), -1)
			Equal(t, "has examples", len(blocks) > 0, true)
			for _, block := range blocks {
				for _, example := range strings.Split(block[1], "\n$ ")[1:] {
					command, shown, _ := strings.Cut(example, "\n")
					got := strings.ReplaceAll(w.shell("exec 2>&1; "+command).wait().stdout, w.home, "~")
					pattern := strings.ReplaceAll(regexp.QuoteMeta(squeeze(shown)), "…", ".*")
					if !regexp.MustCompile("^" + pattern + "$").MatchString(squeeze(got)) {
						t.Errorf("$ %s\n%s\nbut the page shows:\n%s", command, got, shown)
					}
				}
			}
		})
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
