// Package example is the catalog built into the binary, so that a first run needs no network or config.
package example

import (
	"embed"

	"github.com/atomcache/atomcache/fetch"
)

const (
	// Catalog is the catalog's name.
	Catalog = "example-atoms"
	// FirstFile is the one to read first, as a path below the cache root.
	FirstFile = Catalog + "/guide/hello@1.0.0/hello.md"
)

//go:embed example-atoms
var files embed.FS

// Source serves the catalog.
func Source() *fetch.Source { return fetch.FromFS(Catalog, "built-in", files) }
