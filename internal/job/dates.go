package job

import (
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/config"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/project"
	"github.com/atomcache/atomcache/verify"
)

// projectNames are the same in each of a user's runs of a project. That is the folder of the nearest atoms.lock, or else
// the working folder. If the job's lock file lies below there, it is that file's folder. If it is the atoms.lock of
// another folder, the job may be building either, so that is a second project.
func projectNames(lockFile string) (names []string) {
	folderOf := func(file string) string {
		dir, _ := unix.Getwd() // Unlike PWD, it has no links that ".." would get wrong.
		if filepath.IsAbs(file) {
			dir = ""
		}
		dir = filepath.Dir(filepath.Join(dir, file))
		resolved, _ := filepath.EvalSymlinks(dir)
		return cmp.Or(resolved, dir)
	}
	nearest, _ := project.Find()
	dirs := []string{folderOf(nearest)}
	if info, err := os.Lstat(lockFile); err == nil && info.Mode().IsRegular() {
		if own := folderOf(lockFile); strings.HasPrefix(own+"/", dirs[0]+"/") {
			dirs[0] = own
		} else if filepath.Base(lockFile) == project.FileName {
			dirs = append(dirs, own)
		}
	}
	for _, dir := range dirs {
		names = append(names, fmt.Sprintf("%.6x", sha256.Sum256([]byte(dir))))
	}
	return names
}

// dates are the modification times that a project's jobs see. make rebuilds what is older than its inputs, so a pin's
// files must be as new as the project's last change to that pin, however long the cache has had them.
// If the dates are lost, every pin is new, which costs one build.
type dates struct {
	file *os.File // It is nil if there is no place for one.

	Pinned   bool            `json:"pinned"`                  // The last job had a lock file.
	Unpinned time.Time       `json:"unpinned_since,omitzero"` // Without one, no file is older than this.
	Slugs    map[string]date `json:"slugs"`                   // A slug's versions change together, since an alias may move among them.
}

type date struct {
	Pins  atom.Digest `json:"pins"`
	Since time.Time   `json:"since"`
}

func slugOf(id atom.ID) string { return path.Join(id.Catalog, id.Class, id.Slug) }

// openDates reads them from the home folder, or if that is read-only from the temporary one.
func openDates(name, root string, create bool) *dates {
	d, flags := &dates{}, os.O_RDWR|unix.O_NOFOLLOW
	if create {
		flags |= os.O_CREATE
	}
	home, _ := config.Home()
	if dir := filepath.Join(home, ".atoms", "projects"); home != "" && !strings.HasPrefix(dir, root+"/") {
		if !create || control.MakeRoot(dir) == nil {
			d.file, _ = os.OpenFile(filepath.Join(dir, name+".json"), flags, 0o600)
		}
		var owner unix.Stat_t
		if d.file != nil && unix.Stat(dir, &owner) == nil {
			_ = d.file.Chown(int(owner.Uid), int(owner.Gid)) // as under `sudo -E`
		}
	}
	if d.file == nil {
		var stat unix.Stat_t
		file, err := os.OpenFile(filepath.Join(os.TempDir(), temporaryName(name)+".json"), flags, 0o600)
		if err != nil || unix.Fstat(int(file.Fd()), &stat) != nil || int(stat.Uid) != os.Geteuid() {
			_ = file.Close()
			return d
		}
		d.file = file
	}
	if err := json.NewDecoder(d.file).Decode(d); err != nil && err != io.EOF {
		*d = dates{file: d.file, Pinned: true}
	}
	return d
}

func temporaryName(project string) string {
	return fmt.Sprintf("atoms-run-%d-%s", os.Geteuid(), project)
}

// begin dates what a job is about to be served. lock is nil if it has none.
func (d *dates) begin(lock verify.LockFile, now time.Time) {
	next := dates{file: d.file, Pinned: lock != nil, Unpinned: d.Unpinned, Slugs: digests(lock)}
	if d.Pinned && lock == nil {
		next.Unpinned = now
	}
	for slug, pins := range next.Slugs {
		// A time in the future is from a clock that was ahead.
		if last := d.Slugs[slug]; last.Pins == pins.Pins && !last.Since.After(now) {
			next.Slugs[slug] = last
		} else {
			next.Slugs[slug] = date{pins.Pins, now}
		}
	}
	if next.Pinned != d.Pinned || !maps.Equal(next.Slugs, d.Slugs) {
		next.save()
	}
	*d = next
}

// include has the job count for a second project too, and see the later date of each pin.
func (d *dates) include(second *dates, lock verify.LockFile, now time.Time) {
	defer second.file.Close()
	second.begin(lock, now)
	for slug, pins := range second.Slugs {
		if pins.Since.After(d.Slugs[slug].Since) {
			d.Slugs[slug] = pins
		}
	}
}

// adopt spares the first job under a new lock file from building again what the job that wrote it has built.
func (d dates) adopt(lock verify.LockFile, served func(atom.ID) time.Time) {
	d.Slugs = digests(lock)
	for id := range lock {
		if known := d.Slugs[slugOf(id)]; served(id).After(known.Since) {
			d.Slugs[slugOf(id)] = date{known.Pins, served(id)}
		}
	}
	d.save()
}

// forget has the next job build everything again.
func (d dates) forget() { dates{file: d.file, Pinned: true}.save() }

// of implements cache.JobOptions.Date.
func (d *dates) of(id atom.ID, cachedAt time.Time) time.Time {
	if d.Pinned {
		return d.Slugs[slugOf(id)].Since
	} else if d.Unpinned.After(cachedAt) {
		return d.Unpinned
	}
	return cachedAt
}

// save empties the file first, so that a failure leaves no dates and not the old ones.
func (d dates) save() {
	if text, err := json.Marshal(d); err == nil && d.file != nil && d.file.Truncate(0) == nil {
		_, _ = d.file.WriteAt(text, 0)
		_ = d.file.Sync()
	}
}

func digests(lock verify.LockFile) map[string]date {
	slugs := map[string]date{}
	for _, id := range lock.IDs() {
		slugs[slugOf(id)] = date{Pins: sha256.Sum256(fmt.Append(nil, slugs[slugOf(id)].Pins, id, lock[id].Files.Digest()))}
	}
	return slugs
}
