package config

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/policy"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

// load reads files as the contents of ~/.atoms. It contacts no source.
func load(t *testing.T, files Files) (Config, error) {
	t.Setenv("HOME", t.TempDir())
	t.Setenv("ATOMS_CONFIG", "")
	t.Setenv(RootVariable, "")
	files.Write(t, home(".atoms"))
	return Load(Flags{})
}

func home(path string) string { return filepath.Join(resolveLinks(os.Getenv("HOME")), path) }

func names(c Config, catalog string) (names []string) {
	for _, source := range c.Sources[catalog] {
		names = append(names, strings.TrimPrefix(source.Name(), home("")))
	}
	return names
}

func TestDefaults(t *testing.T) {
	c := Must(load(t, Files{"config.toml": ""}))
	Equal(t, "root", c.Root, home(".atoms/cache"))
	Equal(t, "built-in sources", len(c.Sources["schema-atoms"]), 3)
	c.Sources, c.Trust = nil, nil
	Equal(t, "settings", c.Settings, cache.Settings{
		Rules: policy.Rules{
			DraftTTL: time.Hour, Stale: policy.StaleIfUnreachable, LifecycleCheck: 24 * time.Hour, NotFoundTTL: 10 * time.Second,
		},
		MemorySize: 64 << 20, MaxAtomSize: 2 << 30, Timeout: 5 * time.Second, Retries: 2,
	})
}

func TestSourcesAndMirrorsFromEveryFile(t *testing.T) {
	mirror := func(url string) string { return "[[mirror]]\ncatalog = 'schema-atoms'\nurl = '" + url + "'\n" }
	config := "[cache]\npath = 'here'\nmax_size = '1.5 kb'\n[keys]\nx = 1\n[output]\njson = true\ncolor = 1\n[catalog]\nroot = '~/checkout'\n" +
		"[[source]]\ncatalog = 'schema-atoms'\nurl = 'own'\n" + mirror("https://one.example")
	for form := range Saved("") {
		c := Must(load(t, Files{
			"config.toml": Saved(config)[form], "mirror.toml": Saved(mirror("two"))[form], "../checkout/mirror.toml": mirror("three"),
		}))
		Equal(t, form, names(c, "schema-atoms"), []string{"/.atoms/own", "https://one.example/", "/.atoms/two", "/checkout/three"})
		Equal(t, "root", c.Root, home(".atoms/here"))
		Equal(t, "max_size", c.MaxSize, 1500)
		Equal(t, "json", c.JSON, true)
		Equal(t, "warnings", c.Warnings, nil)
	}
}

func TestWarnings(t *testing.T) {
	c := Must(load(t, Files{"config.toml": "[cache]\ndraft_ttl = 1\n[[sources]]"}))
	Contains(t, strings.Join(c.Warnings, "\n"), "line 2: key cache.draft_ttl: unknown key", "write [[source]]")
}

func TestSlipsThatWouldWeakenSecurityAreWarnedOf(t *testing.T) {
	c := Must(load(t, Files{
		"config.toml":          "catalog.root = 'checkout'",
		"checkout/mirror.toml": "[[mirror]]\ncatalog = 'cat'\nurl = 'https://a.example'\ntoken_env = 'HOME'",
	}))
	Contains(t, strings.Join(c.Warnings, "\n"), "may name no token")
	Equal(t, "mirrors", names(c, "cat"), nil)
	Equal(t, "another tool's [[catalog]]", Must(load(t, Files{"config.toml": "[[catalog]]\nname = 'x'"})).Warnings, nil)
}

func TestMistakes(t *testing.T) {
	source := "[[source]]\ncatalog = 'cat'\n"
	key := NewSigner("k", "ML-DSA-44").Config("cat", "editor")
	for text, want := range map[string]string{
		"[cache]\ndraft_ttl_seconds = '60'":                     "line 2: key cache.draft_ttl_seconds: must be a number",
		"[cache]\ndraft_ttl_seconds = -2":                       "or -1 for never",
		"[cache]\ndraft_ttl_seconds = nan":                      "or -1 for never",
		"[cache]\nmax_size = '1,5GiB'":                          "line 2: key cache.max_size",
		"[cache]\nmax_size = -1":                                "must be a size",
		"[cache]\nstale_drafts = 'always'":                      `unknown mode "always"`,
		"[cache]\npath = '$HOME/x'":                             "line 2: key cache.path: $HOME/x: variables",
		"cache = 3":                                             "line 1: key cache: must be a table",
		"[network]\ntimeout_seconds = 0":                        "must be above 0",
		"[source]\ncatalog = 'cat'":                             "written [[source]]",
		source:                                                  "line 1: key source.url: is missing",
		source + "url = 'ftp://host/'":                          "line 3: key source.url",
		source + "url = 'bob:pw@host/x'":                        "without its https://",
		source + "url = 'git@host:r'\nref = 'a b'":              "line 4: key source.ref",
		source + "url = 'git+git@host:o/r.git'":                 "git@host:path without it",
		source + "url = 'git+/srv/r.git'":                       "git+file:///path",
		source + "url = 'git+ssh://git@host:o/r.git'":           "with a slash after the host",
		source + "url = 'git clone https://u@host/o/r.git'":     "only the URL",
		source + "url = 'git clone git@host:o/r.git'":           "only the URL",
		source + "url = 'cache/cat'":                            "inside the cache root",
		source + "url = 'x'\nlayout = 'tree'\n" + source:        "line 4: key source.layout",
		source + "url = 'x'\ntoken_env = 'A'\ntoken_file = 'b'": "keep one",
		"[[mirror]]\ncatalog = 'Cat'\nurl = 'x'":                "line 2: key mirror.catalog",
		strings.Replace(key, "ML-DSA-44", "rsa", 1):             "line 5: key trusted_key.algorithm",
		strings.Replace(key, "ML-DSA-44", "ML-DSA-65", 1):       "line 6: key trusted_key.public_key",
		key + key:                             "given twice",
		key + "expires_at = 'soon'":           "line 7: key trusted_key.expires_at",
		key + "[quorum.cat]\ndefault = 'all'": "line 8: key quorum.cat.default",
		key + "[quorum.cat]\n'governance/*' = '1 of role:editor'": "the name of one class",
	} {
		_, err := load(t, Files{"config.toml": text})
		Refused(t, err, atom.Config, "config.toml: ", want)
	}
}

func TestKeyExpiryInEachSpelling(t *testing.T) {
	for _, written := range []string{"2030-01-02T00:00:00Z", "'2030-01-02T01:00:00+01:00'", "'2030-01-02'", "2030-01-02", "2030-01-02T00:00:00"} {
		c := Must(load(t, Files{"config.toml": catSource + catKey + "expires_at = " + written}))
		Equal(t, written, c.Trust["cat"].Keys[0].ExpiresAt.UTC(), time.Date(2030, 1, 2, 0, 0, 0, 0, time.UTC))
	}
}

func TestTokensAreReadWhenNeeded(t *testing.T) {
	c := Must(load(t, Files{"config.toml": "[[source]]\ncatalog = 'cat'\nurl = 'https://a.example'\ntoken_file = 'token'"}))
	Refused(t, c.CheckCredentials(), atom.Config, "token_file cannot be read")
	Files{"token": Saved("s3cret\n")["utf16le"]}.Write(t, home(".atoms"))
	Check(t, c.CheckCredentials())
	Check(t, os.Truncate(home(".atoms/token"), 3<<30))
	Refused(t, c.CheckCredentials(), atom.Config, "over the limit")
}

func TestATokenMayComeFromAPipe(t *testing.T) {
	withTimeout := func(seconds string) Config {
		c := Must(load(t, Files{"config.toml": "network.timeout_seconds = " + seconds + "\n[[source]]\ncatalog = 'cat'\nurl = 'https://a.example'\ntoken_file = 'token'"}))
		Check(t, unix.Mkfifo(home(".atoms/token"), 0o600))
		return c
	}
	c := withTimeout("0.05")
	Refused(t, c.CheckCredentials(), atom.Config, "it is a pipe")
	silent := Must(os.OpenFile(home(".atoms/token"), os.O_RDWR, 0))
	defer silent.Close()
	Refused(t, c.CheckCredentials(), atom.Config, "it is a pipe")

	c = withTimeout("60")
	checked := make(chan error, 1)
	go func() { checked <- c.CheckCredentials() }()
	var late *os.File
	Eventually(t, "the pipe has its reader", func() bool {
		late, _ = os.OpenFile(home(".atoms/token"), os.O_WRONLY|unix.O_NONBLOCK, 0)
		return late != nil
	})
	Must(late.WriteString("s3cret"))
	Check(t, late.Close())
	Check(t, <-checked)
}

func TestTheAddressOfARepositorysPageIsWarnedOf(t *testing.T) {
	for url, want := range map[string]bool{
		"h.example/o/r/tree/main/libs": true, "h.example/o/r/blob/main/ATOMS.yml": true, "h.example/o/r/releases/tag/v1": true,
		"h.example/o/r/src/branch/main": true, "h.example/o/r/src/commit/abcd": true, "bitbucket.org/o/r/src/main/": true,
		"h.example/g/s/r/-/tree/main": true, "h.example/o/r/-/blob/main/a": true, "h.example/o/r/-/releases/v1": true,
		"h.example/o/r/-/raw/main": false, "h.example/o/r/raw/branch/main/tree/a": false, "h.example/o/r/src/atoms": false,
		"h.example/o/r/-/releases/v1/downloads/": false, "h.example/o/r/tree/a.git": false, "h.example/o/r/blob/a.zip": false,
	} {
		for _, prefix := range []string{"https://", "git+https://"} {
			c := Must(load(t, Files{"config.toml": "[[source]]\ncatalog = 'cat'\nurl = '" + prefix + url + "'"}))
			Equal(t, prefix+url, strings.Contains(strings.Join(c.Warnings, ""), "as ref and subdir"), want)
		}
	}
}

func TestATokenInThePlaceOfItsVariableIsNotRepeated(t *testing.T) {
	for written, shown := range map[string]bool{"ACME_TOKEN": true, "ghp_s3cret": false, "glpat-s3cret": false} {
		c := Must(load(t, Files{"config.toml": "[[source]]\ncatalog = 'cat'\nurl = 'https://h.example'\ntoken_env = '" + written + "'"}))
		err := c.CheckCredentials()
		Refused(t, err, atom.Config, "must hold the source's token")
		Equal(t, written+" is shown", strings.Contains(err.Error(), written), shown)
	}
}

func TestPathsThroughLinks(t *testing.T) {
	c := Must(load(t, Files{"config.toml": ""}))
	Check(t, os.Symlink(".atoms/cache", home("link")))
	Equal(t, "a link to a root yet to be made", Must(Load(Flags{CacheDir: "~/link/"})).Root, c.Root)
	below, _ := c.BelowRoot(home("link/a/b/c@1.0.0/"))
	Equal(t, "below", below, "a/b/c@1.0.0")
	_, inside := c.BelowRoot(home("link/../../x"))
	Equal(t, "outside", inside, false)
}

func TestAnAddressThatLooksLikeARepositorysGetsAWarning(t *testing.T) {
	for location, want := range map[string]bool{
		"https://forge.example/acme/atoms.git": true, "/srv/atoms.git": true, "https://dev.azure.com/acme/team/_git/atoms": true,
		"https://github.com/acme/atoms": true, "https://github.com/acme/atoms/tree/main/libs": true,
		"https://gitlab.com/acme/team/atoms/": true, "https://forge.example/acme/team/atoms/-/tree/main": true,

		"https://gitlab.com/acme/atoms/-/raw/main/": false, "https://github.com/acme/atoms/raw/main/": false,
		"https://atoms.example/acme/team": false, "/srv/atoms": false,
		"https://www.gitlab.com/acme/atoms": true, "https://gitlab.com/api/v4/projects/12/packages/generic/atoms/1.0": false,
		"https://GitHub.com/acme/atoms/": true, "git+https://forge.example/acme/atoms.git": false,
		"https://gitlab.com/o/r/-/tree/main": true, "https://github.com/o/r/raw/main": false, "https://h.example/o/r": false,
	} {
		c := Must(load(t, Files{"config.toml": "[[source]]\ncatalog = 'cat'\nurl = '" + location + "'"}))
		Equal(t, location, strings.Contains(strings.Join(c.Warnings, ""), "write git+"), want)
	}
}
