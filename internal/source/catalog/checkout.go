package catalog

import (
	"context"
	"io/fs"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
)

const (
	// indexLifetime bounds how long a new file that takes over an ID from another can go unnoticed.
	indexLifetime = time.Minute
	// A file that is younger than this could change again and keep its time.
	settlingTime = 2 * time.Second
)

// Checkout finds atoms in a folder that may change at any moment, without parsing all of it
// for each one. Its zero value is ready, and it is safe for concurrent use.
type Checkout struct {
	mu             sync.Mutex // guards the next four
	contents       Contents
	amongManifests []Finding                     // what the latest Finder found in the fixed layouts
	indexedAt      time.Time                     // when the scan began
	listings       map[fileVersion][]fs.DirEntry // of folders, since that scan

	scanning sync.Mutex // guards headers
	headers  map[fileVersion]header
}

type fileVersion struct {
	name           string
	size, modified int64
}

// Find looks again where the atom last was. Only if it is not there does it scan the whole folder.
func (c *Checkout) Find(ctx context.Context, files fs.FS, id atom.ID) (Location, error) {
	contents, indexedAt := c.last()
	if known, err := contents.Find(id); err == nil && time.Since(indexedAt) < indexLifetime {
		if current, err := c.rescan(ctx, files, known).Find(id); err == nil {
			return current, nil
		}
	}
	contents = c.Scan(ctx, files, id.Catalog)
	if ctx.Err() != nil {
		return Location{}, atom.Errorf(atom.Unreachable, "%w", ctx.Err())
	}
	return contents.Find(id)
}

func (c *Checkout) last() (Contents, time.Time) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.contents, c.indexedAt
}

// Omissions are those that the latest scans found. It reads nothing.
func (c *Checkout) Omissions() []Finding {
	c.mu.Lock()
	defer c.mu.Unlock()
	return sortedFindings(Omissions(slices.Concat(c.amongManifests, c.contents.Findings)))
}

// readDir lists a folder again only if it has changed. Otherwise reading a whole class would take the square of its size.
func (c *Checkout) readDir(files fs.FS, name string) ([]fs.DirEntry, error) {
	info, err := fs.Stat(files, name)
	if err != nil || time.Since(info.ModTime()).Abs() < settlingTime {
		return fs.ReadDir(files, name)
	}
	version := fileVersion{name, info.Size(), info.ModTime().UnixNano()}
	c.mu.Lock()
	entries, listed := c.listings[version]
	c.mu.Unlock()
	if !listed {
		if entries, err = fs.ReadDir(files, name); err != nil {
			return entries, err
		}
		c.mu.Lock()
		c.listings[version] = entries
		c.mu.Unlock()
	}
	return slices.Clone(entries), nil
}

func (c *Checkout) rescan(ctx context.Context, files fs.FS, known Location) Contents {
	s, top := newScan(ctx, files, known.ID.Catalog), known.origin.top
	s.onlySlug = known.origin.slug
	s.readDir = func(name string) ([]fs.DirEntry, error) { return c.readDir(files, name) }
	if below, inSubfolder := strings.CutPrefix(known.Folder, top+"/"); inSubfolder {
		name, _, _ := strings.Cut(below, "/")
		s.subfolder(top, name)
	} else {
		s.looseFiles(top, top, singular(top), s.list(top))
	}
	return s.finish()
}

// Scan is like the function Scan, but parses only the files that have changed. Callers must not change the result.
func (c *Checkout) Scan(ctx context.Context, files fs.FS, catalog string) Contents {
	asked := time.Now()
	c.scanning.Lock()
	defer c.scanning.Unlock()
	if contents, indexedAt := c.last(); indexedAt.After(asked) {
		return contents
	}
	began, seen := time.Now(), map[fileVersion]header{}
	s := newScan(ctx, files, catalog)
	s.header = func(name string) (header, error) {
		info, err := fs.Lstat(files, name)
		if err != nil {
			return header{}, source.WithoutPath(err)
		}
		version := fileVersion{name, info.Size(), info.ModTime().UnixNano()}
		h, parsed := c.headers[version]
		if !parsed {
			h, err = readHeader(files, name)
		}
		if err == nil && began.Sub(info.ModTime()) > settlingTime {
			seen[version] = h
		}
		return h, err
	}
	contents := s.all()
	// A scan that was cut short by this caller's context, or by a disk that hangs, is of no use to others.
	if _, err := fs.Stat(files, "."); err == nil && ctx.Err() == nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		c.contents, c.indexedAt, c.headers, c.listings = contents, began, seen, map[fileVersion][]fs.DirEntry{}
	}
	return contents
}
