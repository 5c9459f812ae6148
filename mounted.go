package atomcache

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/command/control"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/kernel/mounttable"
	"github.com/atomcache/atomcache/verify"
)

// mountedTree is a root that is mounted. It is read by path, and the mount's server is asked only for what
// a path cannot say: the cause of a refusal, and that a request is offline or pinned.
type mountedTree struct {
	cache  *Cache
	device string // It tells this mount from the plain files beneath it, which nothing checks. A job's plain files have none.

	endLease func() error // It is nil unless the pins are leased.
}

// newMountedTree leases the pins in the store beneath the user's own mount. They must not fill another user's root.
func newMountedTree(ctx context.Context, c *Cache, mount mounttable.Entry) (tree, error) {
	t := &mountedTree{cache: c, device: mount.Device}
	if c.pins == nil || int(mount.Owner) != os.Geteuid() {
		return t, nil
	}
	for try := 1; ; try++ { // A reload may cut the request off.
		beneath, err := control.OpenBeneath(ctx, c.settings.Root)
		switch {
		case err == nil:
			end := beneath.LeasePins(c.pins.Lock())
			t.endLease = func() error {
				end() // Unlike Close, it removes what was purged meanwhile.
				return beneath.Close()
			}
			return t, nil
		case ctx.Err() != nil:
			return nil, ctx.Err()
		case try == maxTries:
			c.options.Logger.Warn("eviction and prune may take the pinned atoms", "cause", err)
			return t, nil
		}
	}
}

func (t *mountedTree) close() error {
	if t.endLease == nil {
		return nil
	}
	return t.endLease()
}

func (t *mountedTree) run(ctx context.Context, req ops.Request) (ops.Report, error) {
	report, mounted := control.Ask(ctx, req, nil)
	if !mounted {
		return report, errUnmounted
	}
	return t.cache.outcome(report)
}

func (t *mountedTree) list(ctx context.Context, catalog, class string) ([]string, error) {
	dir, err := t.openPath(t.cache.path(catalog, class))
	if err != nil {
		return nil, t.explain(ctx, err, nil)
	}
	defer dir.Close()
	names, err := dir.Readdirnames(-1)
	if err == nil && catalog != "" && t.cache.pins != nil {
		return t.pinnedNames(catalog, class, names), nil
	} else if err != nil || catalog == "" || !t.cache.settings.Browse {
		return names, err
	}
	req := t.cache.request(ops.ListRemote) // The mount itself may not browse.
	req.Names = []string{strings.TrimSuffix(catalog+"/"+class, "/")}
	report, _ := control.Ask(ctx, req, nil) // As in a mount's listing, an outage leaves what is cached.
	for _, info := range report.Atoms {
		if info.Lifecycle != atom.Retired {
			name, _, _ := strings.Cut(strings.TrimPrefix(info.ID, req.Names[0]+"/"), "/")
			names = append(names, name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names), nil
}

// pinnedNames goes by the lock file, since the mount lists no pin that it has only by its digest.
func (t *mountedTree) pinnedNames(catalog, class string, listed []string) (names []string) {
	slices.Sort(listed)
	isRetired := func(id atom.ID) bool {
		if _, found := slices.BinarySearch(listed, id.Name()); found {
			return false
		}
		_, err := os.Stat(t.cache.path(cache.CopyID(id, atom.Digest{}).String())) // That fetches nothing.
		return errors.Is(err, syscall.EACCES)
	}
	for id := range t.cache.pins {
		if id.Catalog == catalog && class == "" {
			names = append(names, id.Class)
		} else if id.Catalog == catalog && id.Class == class && !isRetired(id) {
			names = append(names, id.Name())
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}

func (t *mountedTree) resolve(ctx context.Context, alias atom.Alias) (atom.ID, error) {
	if t.cache.pins == nil && !t.cache.options.Offline {
		if target, err := os.Readlink(t.cache.path(alias.String())); err == nil {
			return atom.ParseID(alias.Catalog + "/" + alias.Class + "/" + target)
		}
	}
	req := t.cache.request(ops.Fetch)
	req.Names, req.Pins, req.ByDigest = []string{alias.String()}, t.cache.pins.For(alias), true
	report, err := t.run(ctx, req)
	if err != nil {
		return atom.ID{}, err
	}
	return atom.ParseID(report.Atoms[0].ID)
}

func (t *mountedTree) open(ctx context.Context, id atom.ID, inner string) (fs.File, error) {
	pins := t.cache.pins.Only(id)
	opened, dir, err := t.fetchAndOpen(ctx, id, pins, inner)
	if err != nil {
		return nil, err
	}
	if described, statErr := opened.Stat(); inner == "." && statErr == nil {
		return atomFolder{opened, folderInfo(id.Name(), described.ModTime())}, nil
	} else if pins != nil && dir == t.cache.path(id.String()) && (statErr != nil || !described.IsDir()) {
		if err := checkPinned(id, pins[id], inner, opened); err != nil {
			_ = opened.Close()
			return nil, err
		}
	}
	return opened, nil
}

// fetchAndOpen also returns the atom's folder. One that goes by a digest fetches nothing, so after a purge or an
// eviction in between, the server is asked again.
func (t *mountedTree) fetchAndOpen(ctx context.Context, id atom.ID, pins ops.Pins, inner string) (*os.File, string, error) {
	for try := 1; ; try++ {
		dir := t.cache.path(id.String())
		if pins != nil || t.cache.options.Offline {
			req := t.cache.request(ops.Fetch)
			req.Names, req.Pins, req.ByDigest = []string{id.String()}, pins, pins != nil
			report, err := t.run(ctx, req)
			if err != nil {
				return nil, "", err
			}
			dir = report.Atoms[0].Path
		}
		opened, err := t.openPath(filepath.Join(dir, inner))
		if pins == nil || !errors.Is(err, syscall.EHOSTUNREACH) || try == maxTries {
			return opened, dir, t.explain(ctx, err, []string{id.String()})
		}
	}
}

// atomFolder has the atom's name, also if it was opened by its digest.
type atomFolder struct {
	*os.File
	info info
}

func (f atomFolder) Stat() (fs.FileInfo, error) { return f.info, nil }

// checkPinned is for a server too old to show atoms by their digest, which may replace a draft after it has checked the
// pin. It holds one open file to that pin.
func checkPinned(id atom.ID, pin *verify.Pinned, name string, opened io.ReaderAt) error {
	var manifest bytes.Buffer
	sum := sha256.New()
	sink := io.Writer(sum)
	if name == atom.ManifestName {
		sink = io.MultiWriter(sum, &manifest)
	}
	size, err := io.Copy(sink, io.NewSectionReader(opened, 0, math.MaxInt64))
	if err != nil {
		return err
	}
	// The other files stand as they are pinned, so that only this one can differ.
	files := slices.DeleteFunc(slices.Clone(pin.Files), func(f atom.File) bool { return f.Name == name })
	i, _ := atom.FindFile(files, name)
	files = slices.Insert(files, i, atom.File{Name: name, Size: size, Digest: atom.Digest(sum.Sum(nil))})
	return policy.CheckPin(id, pin, files, manifest.Bytes())
}

func (t *mountedTree) openPath(path string) (*os.File, error) {
	opened, err := os.Open(path)
	if err != nil {
		if mounttable.Find(t.cache.settings.Root).Device != t.device {
			return nil, errUnmounted
		}
		return nil, err
	}
	var stat unix.Stat_t
	err = unix.Fstat(int(opened.Fd()), &stat)
	device := uint64(stat.Dev) //nolint:unconvert // It is an int32 on macOS.
	if err != nil || (t.device != "" && fmt.Sprintf("%d:%d", unix.Major(device), unix.Minor(device)) != t.device) {
		_ = opened.Close()
		return nil, errUnmounted
	}
	return opened, nil
}

// explain turns the mount's errno into an *atom.Error. If an atom is named, the server may know more.
func (t *mountedTree) explain(ctx context.Context, err error, names []string) error {
	errno, isErrno := errors.AsType[syscall.Errno](err)
	if !isErrno {
		return err
	}
	cause := atom.Errorf(kindOf(errno), "%s", errno.Error())
	if names == nil {
		return cause
	}
	req := t.cache.request(ops.Inspect)
	req.Names, req.Pins = names, nil
	report, _ := control.Ask(ctx, req, nil)
	if len(report.Errors) == 0 || report.Errors[0].ID == "" {
		return cause // The atom is fine, or the server is out of reach, as it is from a container.
	}
	told := report.Errors[0].Err()
	// These two errnos stand for several kinds. For the others, the errno is the more recent word.
	ambiguous := errno == syscall.EIO || errno == syscall.EACCES
	if !ambiguous || told.Kind == atom.NotCached {
		told.Kind = cause.Kind
	}
	return told
}

func kindOf(errno syscall.Errno) atom.Kind {
	switch errno {
	case syscall.ENOENT, syscall.ENOTDIR, syscall.ENAMETOOLONG:
		return atom.NotFound
	case syscall.EACCES:
		return atom.Withdrawn
	case syscall.EHOSTUNREACH:
		return atom.Unreachable
	default:
		return atom.Storage
	}
}
