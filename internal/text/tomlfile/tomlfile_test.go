package tomlfile_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/BurntSushi/toml"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

func parse(text string) (tomlfile.Table, error) { return tomlfile.Parse("f.toml", []byte(text), 1<<20) }

func TestEveryWayOfSavingReadsAlike(t *testing.T) {
	for form, text := range Saved("[Cache]\nPath = \"é😀\"\n") {
		Equal(t, form, Must(parse(text)).Table("cache").String("path"), "é😀")
	}
	_, err := parse("a = 1\nb = \"caf\xe9\"\n")
	Contains(t, err.Error(), "f.toml", "line 2", "save the file as UTF-8")
	_, err = parse("a = 1\rb = 2\r")
	Contains(t, err.Error(), "save it with LF or CRLF")
}

func TestMistakesGiveFileLineAndKey(t *testing.T) {
	top := Must(parse("note = '''\n[[s]]\n'''\n[[s]]\nn = 'x'\n\n[[s]]\nn = 2\nodd = 1\n"))
	tables := top.Tables("s")
	for _, table := range tables {
		table.Int("n", 0)
	}
	Contains(t, top.Err().Error(), "f.toml: line 5: key s.n: must be a whole number")
	Contains(t, tables[1].Unknown()[0], "line 9: key s.odd")
	Equal(t, "an absent key", tables[1].Where("url"), "f.toml: line 7: key s.url")

	_, err := parse("[a]\nb = yes\n")
	Contains(t, err.Error(), "f.toml: line 2: key a.b")
}

func TestNestingIsBounded(t *testing.T) {
	shapes := map[string]func(depth int) string{
		"dotted": func(n int) string { return "a" + strings.Repeat(".a", n-1) + " = 1" },
		"header": func(n int) string { return "[a" + strings.Repeat(" . 'a'", n-2) + "]\nb = 1" },
		"inline": func(n int) string { return strings.Repeat("a = {", n-1) + "a = 1" + strings.Repeat("}", n-1) },
		"arrays": func(n int) string { return "a = " + strings.Repeat("[", n-1) + strings.Repeat("]", n-1) },
		"after a string that ends in quotes": func(n int) string {
			return "s = \"\"\"x\"\"\"\"\na" + strings.Repeat(".a", n-1) + " = 1"
		},
	}
	for name, shape := range shapes {
		_, err := parse(shape(16))
		Equal(t, name+" at the limit", err, nil)
		for _, depth := range []int{17, 20_000} {
			_, err = parse(shape(depth))
			Equal(t, name+" over the limit", errors.Is(err, tomlfile.ErrLimit), true)
		}
	}
	_, err := parse("# " + strings.Repeat("[", 99) + "\ns = '" + strings.Repeat("{a.", 99) + "'\nf = [1.5, 2.5]")
	Equal(t, "brackets in text", err, nil)
	_, err = parse("[" + strings.Repeat("k", 600) + "]")
	Equal(t, "a long key", errors.Is(err, tomlfile.ErrLimit), true)
}

func TestCostlyFilesWithinTheOtherLimitsAreRefused(t *testing.T) {
	table := "['" + strings.Repeat("k", 460) + "']\n"
	var deep, plain strings.Builder
	for i := range 20_000 {
		fmt.Fprintf(&deep, "%d%s=1\n", i, strings.Repeat(".a", 14))
		fmt.Fprintf(&plain, "key%d = 'a value'\n", i)
	}
	for _, text := range []string{table + deep.String(), table + "files=[" + strings.Repeat("1,", 400_000) + "]"} {
		_, err := parse(text)
		Equal(t, "over the limit", errors.Is(err, tomlfile.ErrLimit), true)
	}
	Equal(t, "an ordinary large file", len(Must(parse("[spec]\n"+plain.String())).Table("spec").Keys()), 20_000)
}

func TestSetStringChangesNothingElse(t *testing.T) {
	for before, after := range map[string]string{
		"v = '1' # why\nh   = ''  # keep\n[t]\nh = 'x'\n": "v = '1' # why\nh   = \"new\"  # keep\n[t]\nh = 'x'\n",
		"v = '1' # why\n[t]\nh = 'x'\n":                   "v = '1' # why\nh = \"new\"\n[t]\nh = 'x'\n",
	} {
		for form, text := range Saved(before) {
			Equal(t, form, string(Must(Must(parse(text)).SetString("h", "new", "v"))), Saved(after)[form])
		}
	}
}

// Whatever passes the scan must be as shallow for the decoder.
func FuzzDepthCheck(f *testing.F) {
	deep := "a" + strings.Repeat(".a", 15)
	for _, seed := range []string{
		deep + " = 1", "[" + deep + "]", "x = [{b = {c = 1}}, 2]\n" + deep + "=1", "s = '''a''''\n[[t]]\n\"k\\\"\".b = \"\\\\\"",
		"t = {\n a = 1, # c\n b.c = 2,\n}", "d = 1979-05-27 07:32:00.5\r\n" + deep + "=1",
	} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := parse(text); err != nil {
			return
		}
		var values map[string]toml.Primitive
		meta := Must(toml.Decode(Must(tomlfile.Text([]byte(text))), &values))
		for _, key := range meta.Keys() {
			if len(key) > 16 {
				t.Fatalf("a key %d deep got through", len(key))
			}
		}
	})
}
