package fetch

import (
	"context"
	"io"
	"os"
	"time"
)

// SnapshotStore keeps snapshots between processes. Each has a note, which says how current it is.
// A key is safe as a file name. A store that fails costs only the sharing.
type SnapshotStore interface {
	OpenSnapshot(key string) (*os.File, error)
	SaveSnapshot(key string, content io.Reader) error
	LoadSnapshotNote(key string) ([]byte, error)
	SaveSnapshotNote(key string, note []byte) error
	// LockSnapshot keeps other processes from downloading the same snapshot meanwhile.
	LockSnapshot(ctx context.Context, key string) (unlock func(), err error)
}

// SnapshotOptions say where a source keeps its snapshot, and for how long it trusts it.
type SnapshotOptions struct {
	Store SnapshotStore // nil: the snapshot lasts as long as the Source
	// TTL is how long a snapshot is used without asking. With 0 each request asks, and a negative one never ends.
	TTL time.Duration
	// NotFoundTTL is how old a snapshot must be before an atom that it lacks is a reason to ask.
	NotFoundTTL time.Duration
	Now         func() time.Time // nil: time.Now
}

// view is how one caller may use a source's snapshots.
type view struct {
	keptOnly     bool
	acceptStale  bool
	refreshSince time.Time
}

// HasSnapshots reports whether the source is an archive or a git repository, which gives its whole
// catalog at once. The methods below leave any other source as it is.
func (s *Source) HasSnapshots() bool { return !s.isZero() && s.snapshots != nil }

// SnapshotKey returns the key in a SnapshotStore of the snapshot of the source's ref, or "" if it has no snapshots.
func (s *Source) SnapshotKey() string {
	if !s.HasSnapshots() {
		return ""
	}
	return s.snapshots.key(s.snapshots.upstream.ref)
}

// WithSnapshots returns a source like s that keeps its snapshots as the options say. The caller should Close it.
func (s *Source) WithSnapshots(o SnapshotOptions) *Source {
	if !s.HasSnapshots() {
		return s
	}
	changed := *s
	changed.snapshots = newSnapshots(s.snapshots.upstream, s.snapshots.scan, o)
	return &changed
}

// Kept returns a view of s that never asks the origin, and answers from the snapshot that it has.
// With acceptStale that may be an expired one. An expired snapshot still confirms no Request.Previous,
// and says no "not found". What the view cannot answer is an error of the kind atom.Unreachable.
func (s *Source) Kept(acceptStale bool) *Source {
	return s.withView(view{keptOnly: true, acceptStale: acceptStale})
}

// RefreshedSince returns a view of s that downloads its snapshot again, unless that was
// done after the given time.Now. The zero time asks for no refresh.
func (s *Source) RefreshedSince(moment time.Time) *Source {
	return s.withView(view{refreshSince: moment})
}

func (s *Source) withView(v view) *Source {
	if !s.HasSnapshots() {
		return s
	}
	changed := *s
	changed.view = v
	return &changed
}

// Close frees the snapshots that the source has open.
func (s *Source) Close() {
	if s.HasSnapshots() {
		s.snapshots.close()
	}
}
