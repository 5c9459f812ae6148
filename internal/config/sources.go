package config

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/example"
	"github.com/atomcache/atomcache/internal/tomlfile"
	"github.com/atomcache/atomcache/mirror"
)

const publicCatalog = "schema-atoms"

// The site may answer raw paths with a web page, so the repository backs it up.
var publicSources = []fetch.Options{
	{URL: "https://schema-atoms.com/", Layout: fetch.Site},
	{URL: "https://raw.githubusercontent.com/convergent-systems-co/schema-atoms/main/", Layout: fetch.Repo},
}

func (c *Config) readSources(top tomlfile.Table, dir string) error {
	c.Sources = map[string][]mirror.Source{}
	for _, table := range top.Tables("source") {
		c.addSource(table, dir, true)
	}
	if err := c.addBuiltIn(); err != nil {
		return err
	}
	for _, table := range top.Tables("mirror") {
		c.addSource(table, dir, false)
	}
	if err := top.Err(); err != nil {
		return err
	}
	own, checkout := mirrorFolders(top, dir)
	for _, folder := range slices.Compact([]string{own, checkout}) {
		name := filepath.Join(folder, "mirror.toml")
		if _, err := os.Lstat(name); folder == "" || err != nil {
			continue
		}
		file, err := parseFile(name)
		if err != nil {
			return err
		}
		for _, table := range file.Tables("mirror") {
			// Whoever can commit to a checkout could else have any variable or file sent to a host of theirs.
			if folder != own && (table.Has("token_env") || table.Has("token_file")) {
				c.Warnings = append(c.Warnings, table.Where("url")+": ignored, since a checkout's mirror may name no token; move it to the config")
				continue
			}
			c.addSource(table, folder, false)
		}
		c.warnOfMisplacedKeys(file)
		if err := file.Err(); err != nil {
			return err
		}
	}
	return nil
}

// Without a config file, mirror.toml is looked for where that file would be.
func mirrorFolders(top tomlfile.Table, dir string) (own, checkout string) {
	if own = dir; !filepath.IsAbs(dir) {
		own, _ = absolute("~/.atoms", "") // without a home there is none
	}
	return own, pathOf(top.Lenient().Table("catalog"), "root", dir)
}

func (c *Config) addBuiltIn() error {
	if c.Sources[example.Catalog] == nil {
		c.Sources[example.Catalog] = []mirror.Source{{Source: example.Source(), Canonical: true}}
	}
	if c.Sources[publicCatalog] != nil {
		return nil
	}
	for _, options := range publicSources {
		options.Catalog, options.Timeout, options.Retries = publicCatalog, c.Timeout, c.Retries
		source, err := fetch.New(options)
		if err != nil {
			return err
		}
		c.Sources[publicCatalog] = append(c.Sources[publicCatalog], mirror.Source{Source: source, Canonical: true})
	}
	return nil
}

func catalogName(table tomlfile.Table) string {
	catalog := table.String("catalog")
	if !atom.ValidName(catalog) {
		table.Fail("catalog", fmt.Sprintf(`must be a name in lower-case kebab-case, such as "acme-atoms", not %q`, catalog))
	}
	return catalog
}

// mistypedURL may hold a password, which would be shown if it were taken for a path.
var mistypedURL = regexp.MustCompile(`^[^/]*:`)

func (c *Config) addSource(table tomlfile.Table, dir string, canonical bool) {
	options := fetch.Options{
		Catalog: catalogName(table), URL: strings.TrimSpace(table.String("url")),
		Token: tokenOf(table, dir), CAFile: pathOf(table, "ca_file", dir), Timeout: c.Timeout, Retries: c.Retries,
	}
	if options.URL == "" {
		table.Fail("url", "is missing; give a URL or a path")
	} else if !strings.Contains(options.URL, "://") && mistypedURL.MatchString(options.URL) {
		table.Fail("url", "looks like a URL without its https://; a path with a colon needs ./ before it")
	} else if !strings.Contains(options.URL, "://") {
		options.URL = pathOf(table, "url", dir)
	}
	var err error
	if options.Layout, err = fetch.ParseLayout(table.String("layout")); err != nil {
		table.Fail("layout", err.Error())
	}
	source := mirror.Source{Canonical: canonical}
	if !canonical {
		source.Priority = table.Int("priority", 0)
	}
	c.warnOfUnknownKeys(table)
	if source.Source, err = fetch.New(options); err != nil {
		table.Fail("url", err.Error())
	} else if !source.Remote() && (within(source.Name(), c.Root) || within(resolveLinks(source.Name()), c.Root)) {
		table.Fail("url", "is inside the cache root, and the mount cannot be its own source; use another folder")
	} else {
		c.Sources[options.Catalog] = append(c.Sources[options.Catalog], source)
	}
}

func pathOf(table tomlfile.Table, key, dir string) string {
	written := table.String(key)
	if written == "" {
		return ""
	}
	path, err := absolute(written, dir)
	if err != nil {
		table.Fail(key, err.Error())
	}
	return path
}
