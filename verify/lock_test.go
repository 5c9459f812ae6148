package verify_test

import (
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

var sampleLock = verify.Lock{
	ID("c/k/z@1.0.0"):    Files{"atom.toml": "m", "a \"q\" \u200b 日本.txt": "x"}.Described(),
	ID("c/k/a@1.0.0+b1"): Files{"atom.toml": "n"}.Described(),
}

func TestLockSurvivesEveryWayOfSaving(t *testing.T) {
	text := string(sampleLock.Encode())
	Equal(t, "sorted", strings.Index(text, "c/k/a@") < strings.Index(text, "c/k/z@"), true)
	for form, saved := range Saved(text) {
		Equal(t, form, Must(verify.ParseLock("l", []byte(saved))), sampleLock)
	}
}

func TestPinDigestIsThatOfSha256sum(t *testing.T) {
	// printf n > atom.toml; sha256sum atom.toml | sha256sum
	Equal(t, "digest", sampleLock[ID("c/k/a@1.0.0+b1")].Digest().String(), "sha256:a51b7dc15cc7995a833ec76ed305b5621e38f03e5487bde9ab6f19bb17059c94")
}

func TestPinNamesTheDifference(t *testing.T) {
	files := Files{"atom.toml": "m", "a": "1"}
	pin := verify.Pin(files.Described())
	for want, other := range map[string]Files{
		"": files, `"a" differs`: files.With("a", "2"), `"a" is missing`: files.Without("a"),
		`"b" is extra`: files.With("b", ""), `"atom.toml" differs`: files.With("atom.toml", "n"),
	} {
		Equal(t, "difference", pin.Difference(other.Described()), want)
	}
}

func TestLockMistakes(t *testing.T) {
	good := string(sampleLock.Encode())
	for want, text := range map[string]string{
		"--json=false":                       `{"ok":true}`,
		"write one with `atoms add`":         "",
		"line 2: key format: format 2":       strings.Replace(good, "format = 1", "format = 2", 1),
		"key atom.digest: does not match":    strings.Replace(good, "日本", "x", 1),
		"inside the atom's folder":           strings.Replace(good, `name = "atom.toml"`, `name = "../x"`, 1),
		"line 5: key atom.id":                strings.Replace(good, "c/k/a@", "c/k/A@", 1),
		"pinned twice, to different content": strings.Replace(good, "c/k/z@1.0.0", "c/k/a@1.0.0+b1", 1),
	} {
		_, err := verify.ParseLock("atoms.lock", []byte(text))
		Refused(t, err, atom.Config, "atoms.lock", want)
	}
}

func FuzzParseLock(f *testing.F) {
	f.Add(sampleLock.Encode())
	f.Fuzz(func(t *testing.T, data []byte) {
		if lock, err := verify.ParseLock("l", data); err == nil {
			Equal(t, "written and read again", Must(verify.ParseLock("l", lock.Encode())), lock)
		}
	})
}
