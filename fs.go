package atomcache

import (
	"io/fs"
	"path"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/ops"
)

var _ fs.FS = (*Cache)(nil)

var errNoSuchFile = atom.Errorf(atom.NotFound, "no such file or folder")

// Open opens a file or folder. A name within an atom fetches that atom, if it is missing or has expired.
// The root, a catalog and a class list what is cached, and use no network unless the Cache is to browse.
func (c *Cache) Open(name string) (file fs.File, err error) {
	if !fs.ValidPath(name) {
		return nil, pathError("open", name, atom.Errorf(atom.Usage, "%w: write a relative path with single slashes", fs.ErrInvalid))
	}
	err = c.withTree(c.open, func(t tree) (err error) {
		parts := strings.SplitN(name, "/", 4)
		if len(parts) < 3 {
			file, err = c.openListing(t, name)
			return err
		}
		id, err := c.resolve(t, path.Join(parts[:3]...))
		if err != nil {
			return err
		}
		file, err = t.open(c.open, id, path.Join(".", path.Join(parts[3:]...)))
		return err
	})
	return file, pathError("open", name, err)
}

// resolve reads an ID or an alias.
func (c *Cache) resolve(t tree, name string) (atom.ID, error) {
	if alias, isAlias := ops.AliasOf(name); isAlias {
		return t.resolve(c.open, alias)
	}
	id, err := atom.ParseID(name)
	if err != nil {
		return id, atom.Errorf(atom.NotFound, "%s", err.Error())
	}
	return id, nil
}

// openListing opens the root, a catalog or a class.
func (c *Cache) openListing(t tree, name string) (fs.File, error) {
	var catalog, class string
	if name != "." {
		catalog, class, _ = strings.Cut(name, "/")
		if !atom.ValidName(catalog) || (class != "" && !atom.ValidName(class)) {
			return nil, errNoSuchFile
		}
	}
	names, err := t.list(c.open, catalog, class)
	if err != nil {
		return nil, err
	}
	dir := &folder{info: folderInfo(path.Base(name), time.Time{})}
	for _, child := range names {
		entry := fs.DirEntry(listed{fsys: c, path: path.Join(name, child)})
		if c.settings.Browse {
			entry = fs.FileInfoToDirEntry(folderInfo(child, time.Time{}))
		}
		dir.entries = append(dir.entries, entry)
	}
	return dir, nil
}

// listed is a catalog, a class or an atom in a listing. Only Info opens it, which for an atom may fetch.
type listed struct {
	fsys fs.FS
	path string
}

func (l listed) Name() string               { return path.Base(l.path) }
func (l listed) IsDir() bool                { return true }
func (l listed) Type() fs.FileMode          { return fs.ModeDir }
func (l listed) Info() (fs.FileInfo, error) { return fs.Stat(l.fsys, l.path) }
