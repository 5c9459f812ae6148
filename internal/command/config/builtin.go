package config

import (
	"slices"
	"strings"

	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/command/example"
	"github.com/atomcache/atomcache/mirror"
)

var publicCatalogs = []string{
	"ai-atoms", "amendment-atoms", "brand-atoms", "channel-atoms", "compliance-atoms", "constitution-atoms",
	"doc-atoms", "event-atoms", "identity-atoms", "key-atoms", "knowledge-atoms", "pipeline-atoms",
	"plugin-atoms", "profile-atoms", "schema-atoms", "service-atoms", "theme-atoms",
}

func publicSources(catalog string) []fetch.Options {
	archive := fetch.Options{URL: "https://codeload.github.com/convergent-systems-co/" + catalog + "/tar.gz/{ref}"}
	if catalog != "schema-atoms" {
		return []fetch.Options{archive}
	}
	// The site may answer raw paths with a web page, so the repository backs it up.
	return []fetch.Options{
		{URL: "https://schema-atoms.com/", Layout: fetch.Site},
		{URL: "https://raw.githubusercontent.com/convergent-systems-co/schema-atoms/main/", Layout: fetch.Repo},
		archive,
	}
}

// IsPublic reports whether a source's name is that of a built-in source of a public catalog.
func IsPublic(sourceName string) bool {
	named := func(o fetch.Options) bool { return strings.Replace(o.URL, "{ref}", "HEAD", 1) == sourceName }
	return slices.ContainsFunc(publicCatalogs, func(catalog string) bool {
		return slices.ContainsFunc(publicSources(catalog), named)
	})
}

// addBuiltIn gives sources to the built-in catalogs for which the config names none.
func (c *Config) addBuiltIn() error {
	if c.Sources[example.Catalog] == nil {
		c.Sources[example.Catalog] = []mirror.Source{{Source: example.Source(), Canonical: true}}
	}
	for _, catalog := range publicCatalogs {
		if !c.publicCatalogs || c.Sources[catalog] != nil {
			continue
		}
		for _, options := range publicSources(catalog) {
			options.Catalog, options.Timeout, options.Retries = catalog, c.Timeout, c.Retries
			source, err := fetch.New(options)
			if err != nil {
				return err
			}
			c.Sources[catalog] = append(c.Sources[catalog], mirror.Source{Source: source, Canonical: true})
		}
	}
	return nil
}
