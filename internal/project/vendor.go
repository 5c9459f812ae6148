package project

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/text/atomicfile"
	"github.com/atomcache/atomcache/verify"
)

// Vendor is Copy for a folder that people keep: its files are writable, and outlast a power cut.
func (c *Command) Vendor(ctx context.Context, pins verify.LockFile, dir string) ops.Report {
	report := c.Copy(ctx, pins, dir, 0o755)
	if len(report.Errors) > 0 {
		return report
	}
	names := []string{filepath.Dir(filepath.Clean(dir))}
	err := filepath.WalkDir(dir+"/", func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type() != fs.ModeSymlink {
			names = append(names, name)
		}
		return err
	})
	if err = cmp.Or(err, cmp.Or(each(c, names, atomicfile.Sync)...)); err != nil {
		report.Fail(notWritten(dir, err), "", "")
	}
	return report
}

func notWritten(dir string, cause error) error {
	return atom.Errorf(atom.Storage, "the atoms cannot be written to %s: %w", dir, cause)
}

// Copy makes dir hold exactly the pinned atoms, and the links that a mount would give for aliases. It changes nothing
// unless it has them all, and leaves those alone that are right. mode is that of executable files.
func (c *Command) Copy(ctx context.Context, pins verify.LockFile, dir string, mode fs.FileMode) ops.Report {
	defer c.cache.Lease(pins)()
	entries := eachPin(c, pins.IDs(), pins, func(id atom.ID) *cache.Entry {
		req := c.request(pins[id], false)
		req.Warn = c.warn
		entry, err := c.cache.Get(ctx, id, req)
		if err != nil {
			c.fail(id.String(), err)
		}
		return entry
	})
	maps.DeleteFunc(entries, func(_ atom.ID, entry *cache.Entry) bool { return entry == nil })
	for _, entry := range entries {
		defer entry.Release()
	}
	if len(entries) == len(pins) {
		if err := c.write(ctx, dir, pins, entries, mode); atom.KindOf(err) == atom.Usage {
			c.fail("", err)
		} else if err != nil {
			c.fail("", notWritten(dir, err))
		}
	}
	return c.finish(ctx)
}

// write first copies the atoms beside their places, so that a full disk leaves the folder as it was.
// It then makes links first and removes them last, so that survey knows the folder again after a crash.
func (c *Command) write(ctx context.Context, dir string, pins verify.LockFile, entries map[atom.ID]*cache.Entry, mode fs.FileMode) error {
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return err
	}
	defer atomicfile.LockFolder(dir)()
	have, err := survey(dir, pins)
	if err != nil {
		return err
	} else if len(have.others) > 0 {
		return atom.Errorf(atom.Usage, "%s holds %q, which is not as `atoms vendor` would write it; move that away, or name a new folder", dir, have.others[0])
	}
	changes := slices.DeleteFunc(have.differences(pins), func(change ops.PinChange) bool { return isLink(change.ID) })
	forEachAtom := func(do func(id atom.ID, at string) error) error {
		return cmp.Or(each(c, changes, func(change ops.PinChange) error {
			id, _ := atom.ParseID(change.ID)
			return do(id, filepath.Join(have.dir, change.ID))
		})...)
	}
	defer func() { // What stays is debris for the next run.
		for _, change := range changes {
			_ = os.RemoveAll(temporaryFor(filepath.Join(have.dir, change.ID)))
		}
	}()
	err = forEachAtom(func(id atom.ID, at string) error {
		if pins[id] == nil {
			return nil
		}
		return prepare(at, func(temporary string) error { return copyAtom(entryFS{ctx, entries[id]}, temporary, mode) })
	})
	if err != nil {
		return err
	}
	links := aliases(pins)
	if err := have.link(links); err != nil {
		return err
	}
	err = forEachAtom(func(id atom.ID, at string) error {
		if pins[id] == nil {
			return putAside(at)
		} else if old := have.atoms[id]; old != nil && len(old.unpinned) > 0 {
			c.warn(fmt.Sprintf("%s: these files are removed, since its pin does not have them: %q", id, old.unpinned))
		}
		return install(at)
	})
	if err != nil {
		return err
	}
	if have, err = survey(dir, nil); err != nil { // Without pins it reads no atom.
		return err
	}
	for _, name := range slices.Concat(slices.Collect(maps.Keys(have.links)), have.debris) {
		if at := filepath.Join(have.dir, name); links[name] == "" {
			if err := os.RemoveAll(at); err != nil && isLink(name) {
				return err
			} else if err != nil {
				c.warn(fmt.Sprintf("the old files in %q cannot be removed; have their owner do that: %v", at, err))
			}
			_, _ = os.Remove(filepath.Dir(at)), os.Remove(filepath.Dir(filepath.Dir(at))) // They go if they are empty.
		}
	}
	c.report.Changes = changes
	return nil
}

// link gives each link its target, unless it has that.
func (f folder) link(links map[string]string) error {
	for link, target := range links {
		if f.links[link] == target {
			continue
		}
		// make follows the link, and must see a change also if its new target has long been there.
		if id, err := atom.ParseID(path.Dir(link) + "/" + target); err == nil && f.atoms[id] != nil && f.links[link] != "" {
			SetTimes(filepath.Join(f.dir, id.String()), time.Now())
		}
		at := filepath.Join(f.dir, link)
		if err := prepare(at, func(temporary string) error { return os.Symlink(target, temporary) }); err != nil {
			return err
		} else if err := install(at); err != nil {
			return err
		}
	}
	return nil
}

func isLink(name string) bool {
	_, isAlias := atom.ParseAlias(name)
	return isAlias
}

// temporaryPrefix starts the name of a folder or a link that is being made.
const temporaryPrefix = ".vendor-"

func temporaryFor(path string) string {
	return filepath.Join(filepath.Dir(path), fmt.Sprintf("%s%.8x", temporaryPrefix, sha256.Sum256([]byte(path))))
}

// prepare has create make a file or a folder beside path, which install then puts in its place.
func prepare(path string, create func(temporary string) error) error {
	if err := errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.RemoveAll(temporaryFor(path))); err != nil {
		return err
	}
	return create(temporaryFor(path))
}

func install(path string) error {
	if os.Rename(temporaryFor(path), path) == nil {
		return nil
	}
	if err := putAside(path); err != nil {
		return err
	}
	return os.Rename(temporaryFor(path), path)
}

// putAside frees a path, and leaves what was there as debris. Another user's files in it may be impossible to remove,
// and should not leave half an atom.
func putAside(path string) error {
	err := os.Rename(path, filepath.Join(filepath.Dir(path), temporaryPrefix+rand.Text()))
	// overlayfs cannot move a lower layer's folder, and fuse-overlayfs uncovers it when the one above is moved.
	if err == nil || errors.Is(err, syscall.EXDEV) {
		return os.RemoveAll(path)
	}
	return err
}

func copyAtom(from entryFS, dir string, executable fs.FileMode) error {
	for _, file := range from.entry.Files() {
		mode, to := executable&^0o111, filepath.Join(dir, file.Name)
		if from.entry.Executable(file) {
			mode = executable
		}
		if err := os.MkdirAll(filepath.Dir(to), 0o755); err != nil {
			return err
		}
		out, err := os.OpenFile(to, os.O_WRONLY|os.O_CREATE|os.O_EXCL, mode)
		if err != nil {
			return err
		}
		_, err = io.Copy(out, &entryFile{entryFS: from, file: file})
		if err := errors.Join(err, out.Close()); err != nil {
			return err
		}
	}
	return nil
}

// aliases returns the path of each link that a mount would give under a lock file, with its target.
func aliases(pins verify.LockFile) map[string]string {
	links, pinned := map[string]string{}, versionsOf(pins)
	for id := range pins {
		n, numbers := name(id), strings.Split(id.Version, ".")
		for _, n.Version = range []string{"latest", numbers[0], numbers[0] + "." + numbers[1]} {
			target, _ := pinned.find(n)
			links[n.String()] = target.Name()
		}
	}
	return links
}

// SetTimes dates a folder and all that is in it, as far as the disk allows.
func SetTimes(dir string, modified time.Time) {
	_ = filepath.WalkDir(dir, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.Type() != fs.ModeSymlink {
			_ = os.Chtimes(name, modified, modified)
		}
		return nil
	})
}
