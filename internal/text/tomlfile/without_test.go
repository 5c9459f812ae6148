package tomlfile_test

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// dropStateAndSeals chooses the key state, and the tables [[seal]] with the keys directly in them.
func dropStateAndSeals(path []string, header bool) bool {
	if header {
		return path[0] == "seal" && len(path) == 2
	}
	return slices.Equal(path, []string{"state"}) || (path[0] == "seal" && len(path) == 3)
}

func without(text string) string {
	return string(Must(Must(parse(text)).Without(dropStateAndSeals)))
}

const document = "id = 'a' # note\n\n[spec]\ntext = '''\n\n[[seal]]\n'''\nfiles = [\n  'x', # ]\n]"

func TestWhatIsDroppedLeavesNoTrace(t *testing.T) {
	for _, edited := range []string{
		document + "\n",
		"state = 'new'\n" + document,
		strings.Replace(document, "\n\n", "\n\n  \"STATE\" = \"\"\"a\n[b]\"\"\"\n\n\n", 1),
		document + "\n\n[[seal]]\nby = 'me'\nat = 2030-01-02T00:00:00Z\n\n[[seal]]\n",
		strings.Replace(document, "[spec]", "[[ Seal ]]\nby = '#'\n\n[spec]", 1),
	} {
		Equal(t, edited, without(edited), without(document))
		for form, text := range Saved(edited) {
			Equal(t, form+": "+edited, without(text), without(Saved(document)[form]))
		}
	}
}

func TestEveryOtherChangeCounts(t *testing.T) {
	edits := []string{
		document, "\ufeff\ufeff" + document,
		strings.Replace(document, "note", "other", 1),
		strings.Replace(document, "id =", "id  =", 1),
		strings.Replace(document, "'''\n\n", "'''\n", 1),
		strings.Replace(document, "files", "[[seal]]\nfiles", 1),
		strings.Replace(document, "text", "[[seal]]\ntext", 1),
		document + "\nstate = 'in another table'",
		document + "\n[[seal]] # a comment",
		document + "\n[[seal]]\n# another comment",
		document + "\n[[seal]]\nlist = ['x']",
		document + "\n[[seal]]\n[seal.below.more]",
		document + "\n[seal]\nasset = 'x'",
		document + "\n[[\"'seal'\"]]",
		"state = {asset = 'x'}\n" + document,
		"state.asset = 'x'\n" + document,
		"\"ſtate\" = 'x'\n" + document,
	}
	for _, text := range Saved(document) {
		edits = append(edits, text)
	}
	seen := map[string]string{}
	for _, edited := range edits {
		if earlier, same := seen[without(edited)]; same {
			t.Errorf("these give the same:\n%s\n---\n%s", earlier, edited)
		}
		seen[without(edited)] = edited
	}
}

// values lists what the decoder finds in text, apart from what dropStateAndSeals may choose.
func values(t *testing.T, data []byte) string {
	var top map[string]any
	_, err := toml.Decode(Must(tomlfile.Text(data)), &top)
	Check(t, err)
	for key, value := range top {
		_, isTable := value.(map[string]any)
		_, isArray := value.([]any)
		if strings.EqualFold(key, "seal") || (strings.EqualFold(key, "state") && !isTable && !isArray) {
			delete(top, key)
		}
	}
	return fmt.Sprintf("%v", top)
}

func FuzzWithout(f *testing.F) {
	f.Add(document + "\n[[seal]]\nby = 'me' # c\n")
	f.Add("state = \"\"\"a\"\"\"\"\r\nb = {c = 1,\n d = [\"\\\"\"]}\n[[seal]]\nk = 1\n['state']\nx.y = 1")
	f.Fuzz(func(t *testing.T, text string) {
		top, err := parse(text)
		if err != nil || strings.Contains(text, "\x00") {
			return
		}
		result, err := top.Without(dropStateAndSeals)
		if err != nil {
			return
		}
		// Part of [[seal]] may be gone while a table below it stays, and the rest need not be valid on its own.
		if _, err := parse(string(result)); err != nil && strings.Contains(strings.ToLower(string(result)), "seal") {
			return
		}
		Equal(t, "the values that stay", values(t, result), values(t, []byte(text)))
		Equal(t, "a second pass", without(string(result)), string(result))
	})
}
