package fetch

import (
	"cmp"
	"context"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source/git"
	"github.com/atomcache/atomcache/internal/source/snapshot"
)

const (
	anyAge = -1
	// Even if drafts never expire, a check for retirements needs a recent snapshot.
	maxAgeForLifecycles = time.Hour
)

var errNotKept = atom.Errorf(atom.Unreachable, "no kept snapshot is recent enough to tell")

// lease gets a snapshot in the way that the view allows.
func (v view) lease(ctx context.Context, keeper *snapshot.Keeper, need snapshot.Need) (snapshot.Lease, error) {
	if !v.keptOnly {
		need.RefreshSince = v.refreshSince
		return keeper.Get(ctx, need)
	}
	lease, ok := keeper.Kept()
	if !ok {
		return lease, errNotKept
	}
	if !v.acceptStale && !keeper.Within(lease.ValidatedAt, need.MaxAge) {
		lease.Release()
		return snapshot.Lease{}, errNotKept
	}
	return lease, nil
}

// fetchFromSnapshot takes the atom from the head, or else from the commit that the request names.
func (s *Source) fetchFromSnapshot(ctx context.Context, req Request, share share) (Result, error) {
	if req.Commit != "" && !git.IsCommit(req.Commit) {
		return Result{}, atom.Errorf(atom.Config,
			"%.80q is not a commit: 40 or 64 hex digits; correct the lock file", req.Commit)
	}
	v, head, options := s.view, s.snapshots.head, s.snapshots.options
	v.acceptStale = v.acceptStale && req.Previous == nil
	if req.NoCache && v.keptOnly {
		return Result{}, errNotKept
	} else if req.NoCache && v.refreshSince.IsZero() {
		v.refreshSince = time.Now()
	}

	result, seen, err := v.read(ctx, head, snapshot.Need{MaxAge: options.TTL}, req, share)
	if !lacks(err) && seen.Snapshot != nil {
		return result, err
	}
	pinnedElsewhere := req.Commit != "" && s.snapshots.upstream.takesRef
	switch {
	case pinnedElsewhere && (seen.Snapshot != nil || v.acceptStale || atom.KindOf(err) == atom.Inconclusive): // The ref may be gone.
		fromCommit, err := s.fetchFromCommit(ctx, v, req, share, seen, err)
		fromCommit.Head = result.Head
		return fromCommit, err
	case seen.Snapshot == nil || seen.JustValidated || head.Within(seen.ValidatedAt, max(options.NotFoundTTL, 0)):
		return result, err
	case v.keptOnly && (atom.KindOf(err) == atom.NotFound || atom.KindOf(err) == atom.PinMismatch):
		return Result{}, atom.Errorf(atom.Unreachable, "the kept snapshot lacks the atom, but may be out of date")
	case v.keptOnly:
		return result, err
	}
	// The atom may have been added or mended since the snapshot was taken.
	result, _, err = v.read(ctx, head, snapshot.Need{MaxAge: max(options.NotFoundTTL, 0), Speculative: true}, req, share)
	return result, err
}

// lacks reports whether another revision might give what this one did not. A retirement is final.
func lacks(err error) bool {
	return atom.KindOf(err) == atom.NotFound || atom.KindOf(err) == atom.Invalid || isMismatch(err)
}

// fetchFromCommit is for a pin that the head does not meet, for the reason atHead.
func (s *Source) fetchFromCommit(
	ctx context.Context, v view, req Request, share share, head snapshot.Lease, atHead error,
) (Result, error) {
	commit := strings.ToLower(req.Commit)
	if head.Snapshot != nil && head.Commit == commit {
		return Result{}, atHead
	}
	v.refreshSince = time.Time{} // A commit never changes.
	keeper, done := s.snapshots.at(commit)
	defer done()
	result, _, err := v.read(ctx, keeper, snapshot.Need{MaxAge: anyAge}, req, share)
	switch kind := atom.KindOf(err); {
	case err == nil:
		result.Commit, result.Outdated, result.ValidatedAt = commit, true, head.ValidatedAt
		return result, nil
	case lacks(err) || kind == atom.Inconclusive || kind == atom.Withdrawn: // Only the head can tell of a retirement.
		// The commit is gone or does not help, which a newer head will not change.
		return Result{}, atom.Errorf(atom.KindOf(atHead), "%w; and at the pinned commit %.12s: %s", atHead, commit, err)
	default:
		return Result{}, atom.Errorf(kind, "at the pinned commit %.12s: %w", commit, err)
	}
}

// read takes an atom from a keeper's snapshot. It also returns the ended lease, which is zero if there was none.
func (v view) read(
	ctx context.Context, keeper *snapshot.Keeper, need snapshot.Need, req Request, share share,
) (result Result, lease snapshot.Lease, err error) {
	need.Progress, req.Progress = req.Progress, nil // Only the download counts.
	if lease, err = v.lease(ctx, keeper, need); err != nil {
		return Result{}, snapshot.Lease{}, err
	}
	defer lease.Release()
	result, err = readAtom(ctx, lease.Snapshot, req, share)
	result.ValidatedAt, result.Commit = lease.ValidatedAt, lease.Commit
	return result, lease, err
}

func readAtom(ctx context.Context, from *snapshot.Snapshot, req Request, share share) (Result, error) {
	found, err := locateInSnapshot(ctx, from, req)
	if later, retired := laterVersion(req.ID, err); req.Exact && later != nil {
		return Result{Head: later}, cmp.Or(retired, err)
	} else if err != nil {
		return Result{}, err
	}
	result, err := req.accept(newDownload(folderOrigin{files: from.Files}, req, share, found.folder).run(ctx, found))
	result.Head = found.manifest
	return result, err
}

func locateInSnapshot(ctx context.Context, in *snapshot.Snapshot, req Request) (located, error) {
	entry, err := in.Atoms.Find(req.ID)
	if err != nil {
		return located{}, err
	}
	return manifestOf(ctx, folderOrigin{files: in.Files}, req, entry)
}

func (s *Source) manifestFromSnapshot(ctx context.Context, id atom.ID) (*atom.Manifest, error) {
	need, v := snapshot.Need{MaxAge: s.snapshots.options.TTL}, s.view
	if v.acceptStale = false; need.MaxAge < 0 {
		need.MaxAge = maxAgeForLifecycles
	}
	lease, err := v.lease(ctx, s.snapshots.head, need)
	if err != nil {
		return nil, err
	}
	defer lease.Release()
	found, err := locateInSnapshot(ctx, lease.Snapshot, Request{ID: id})
	return found.manifest, err
}

func (s *Source) listSnapshot(ctx context.Context) ([]Listed, error) {
	lease, err := s.view.lease(ctx, s.snapshots.head, snapshot.Need{MaxAge: s.snapshots.options.TTL})
	if err != nil {
		return nil, err
	}
	defer lease.Release()
	return listedIn(lease.Atoms), nil
}

// readSnapshotFile asks the origin only if no snapshot is kept: such a file is not worth a download of its own.
func (s *Source) readSnapshotFile(ctx context.Context, q query) ([]byte, error) {
	lease, err := view{keptOnly: s.view.keptOnly}.lease(ctx, s.snapshots.head, snapshot.Need{MaxAge: anyAge})
	if err != nil {
		return nil, err
	}
	defer lease.Release()
	data, _, err := readSmall(ctx, folderOrigin{files: lease.Files}, q)
	return data, err
}
