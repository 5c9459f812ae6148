package snapshot

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source/archive"
)

// maxLockWait is for a Store that cannot tell a slow download from a process that was stopped halfway through one.
const maxLockWait = 10 * time.Second

// sharingStore is a Store whose lock is waited for only while its holder is running,
// and that passes the holder's outage on to those who were waiting.
type sharingStore interface {
	SaveOutage(download string, cause *atom.Error)
	OutageSince(download string, since time.Time) *atom.Error
}

// ErrUnchanged is an Origin's answer when the validator is still right.
var ErrUnchanged = errors.New("unchanged")

// Origin hands an archive to consume, once for each try, and returns a validator: a mark of that
// version. It is given the last one, or "". With refresh it must bypass every cache.
type Origin func(ctx context.Context, validator string, refresh bool, consume func(io.Reader) error) (string, error)

// Options describe a Keeper.
type Options struct {
	Key    string
	Store  Store // may be nil
	Origin Origin
	Scan   Scanner
	Now    func() time.Time
	// FailureTTL is how long an unusable answer is remembered, so that each atom does not download it again.
	FailureTTL time.Duration
	// Unpacking, if set, has a place for each download that may be in progress. It bounds the memory of many Keepers.
	Unpacking chan struct{}
}

// Keeper keeps the latest good snapshot of one origin. It is safe for concurrent use.
type Keeper struct {
	options Options
	kept    kept

	turn        chan struct{} // Whoever holds it may download, and use the next two.
	last        attempt
	lastRefresh attempt
}

// attempt is one request to the origin. Its order among callers goes by the monotonic clock.
type attempt struct {
	began, ended time.Time
	err          error
	failedAt     time.Time // by Options.Now
}

// Need says how current a snapshot must be.
type Need struct {
	MaxAge time.Duration // negative: any age will do
	// RefreshSince, if set, is a time.Now. Only a whole download that began after it will do.
	RefreshSince time.Time
	// Speculative says that the caller has a fresh snapshot, and only hopes for a newer one.
	Speculative bool
	Progress    func(bytes int64) // may be nil
}

// NewKeeper reads nothing.
func NewKeeper(o Options) *Keeper {
	return &Keeper{options: o, kept: kept{key: o.Key, store: o.Store}, turn: make(chan struct{}, 1)}
}

// Kept returns the snapshot that is kept, whatever its age.
func (k *Keeper) Kept() (Lease, bool) { return k.kept.lease() }

// Close frees the open snapshot once its leases have ended.
func (k *Keeper) Close() { k.kept.close() }

// Within reports whether a moment is less than maxAge ago. One in the future comes from a wrong clock, and is not.
func (k *Keeper) Within(moment time.Time, maxAge time.Duration) bool {
	age := k.options.Now().Sub(moment)
	return maxAge < 0 || (age >= 0 && age < maxAge)
}

// Get returns the kept snapshot if it meets the need. Otherwise it asks the origin, once for all who are waiting.
func (k *Keeper) Get(ctx context.Context, need Need) (Lease, error) {
	arrived := time.Now()
	if lease, ok := k.keptFor(need); ok {
		return lease, nil
	}
	select {
	case k.turn <- struct{}{}:
		defer func() { <-k.turn }()
	case <-ctx.Done():
		return Lease{}, atom.Errorf(atom.Unreachable, "%w", ctx.Err())
	}
	if shared, ok := k.sharedAttempt(need, arrived); ok {
		if shared.err != nil {
			return Lease{}, shared.err
		}
		if lease, ok := k.Kept(); ok {
			lease.JustValidated = true
			return lease, nil
		}
	}
	defer k.lockStore(ctx)()
	if lease, ok := k.keptFor(need); ok { // Another process has done the work meanwhile.
		return lease, nil
	}

	began := time.Now()
	lease, err := k.downloadUnlessDown(ctx, need, arrived)
	if ctx.Err() != nil && err != nil { // The next in turn tries for itself.
		return Lease{}, atom.Errorf(atom.Unreachable, "%w", ctx.Err())
	}
	err = asOutage(err)
	k.last = attempt{began: began, ended: time.Now(), err: err, failedAt: k.options.Now()}
	if !need.RefreshSince.IsZero() {
		k.lastRefresh = k.last
	}
	lease.JustValidated = true
	return lease, err
}

func (k *Keeper) keptFor(need Need) (Lease, bool) {
	if !need.RefreshSince.IsZero() {
		return Lease{}, false
	}
	lease, ok := k.Kept()
	if ok && !k.Within(lease.ValidatedAt, need.MaxAge) {
		lease.Release()
		return Lease{}, false
	}
	return lease, ok
}

// sharedAttempt returns an earlier attempt whose outcome also holds for this caller.
func (k *Keeper) sharedAttempt(need Need, arrived time.Time) (attempt, bool) {
	if !need.RefreshSince.IsZero() {
		return k.lastRefresh, !k.lastRefresh.began.Before(need.RefreshSince)
	}
	if k.last.ended.After(arrived) {
		return k.last, true
	}
	// An outage may end at any moment, and the caller knows when to rest a source.
	lasting := need.Speculative || atom.KindOf(k.last.err) == atom.Inconclusive
	return k.last, k.last.err != nil && lasting && k.Within(k.last.failedAt, max(k.options.FailureTTL, 0))
}

func (k *Keeper) lockStore(ctx context.Context) (unlock func()) {
	if k.options.Store != nil {
		if _, sharing := k.options.Store.(sharingStore); !sharing {
			var cancel func()
			ctx, cancel = context.WithTimeout(ctx, maxLockWait)
			defer cancel()
		}
		if unlock, err := k.options.Store.LockSnapshot(ctx, k.options.Key); err == nil {
			return unlock
		}
	}
	return func() {}
}

// downloadUnlessDown spares the processes that waited for one download a timeout each.
func (k *Keeper) downloadUnlessDown(ctx context.Context, need Need, arrived time.Time) (Lease, error) {
	store, sharing := k.options.Store.(sharingStore)
	if !sharing {
		return k.download(ctx, need)
	}
	if outage := store.OutageSince(k.options.Key, arrived); outage != nil {
		return Lease{}, outage
	}
	lease, err := k.download(ctx, need)
	if atom.KindOf(err) == atom.Unreachable && ctx.Err() == nil {
		store.SaveOutage(k.options.Key, atom.AsError(err))
	}
	return lease, err
}

// asOutage keeps a missing or unusable archive from being taken for an answer about one atom.
func asOutage(err error) error {
	switch atom.KindOf(err) {
	case atom.NotFound, atom.Invalid, atom.OverLimit:
		return atom.Errorf(atom.Inconclusive, "%w", err)
	}
	return err
}

// download asks the origin. If that fails in any way, the kept snapshot stays.
func (k *Keeper) download(ctx context.Context, need Need) (Lease, error) {
	held, have := k.Kept()
	if have {
		defer held.Release()
	}
	refresh, validator := !need.RefreshSince.IsZero(), held.validator
	if refresh {
		validator = ""
	}
	if k.options.Unpacking != nil {
		select {
		case k.options.Unpacking <- struct{}{}:
			defer func() { <-k.options.Unpacking }()
		case <-ctx.Done():
			return Lease{}, ctx.Err()
		}
	}
	var download archive.Spool
	defer download.Close() //nolint:errcheck // It was only read.
	var revision string
	fresh, err := k.options.Origin(ctx, validator, refresh, func(body io.Reader) (err error) {
		revision, err = receive(&download, body, need.Progress)
		return err
	})
	switch {
	case have && errors.Is(err, ErrUnchanged):
		return k.kept.confirm(held, validator, k.options.Now()), nil
	case err != nil:
		return Lease{}, err
	case have && revision == held.Revision:
		return k.kept.confirm(held, fresh, k.options.Now()), nil
	}
	packed := &archive.Spool{}
	if err := pack(ctx, &download, revision, k.options.Scan, packed); err != nil {
		_ = packed.Close()
		return Lease{}, err
	}
	return k.kept.replace(packed, fresh, k.options.Now())
}

// receive replaces what the spool holds, and returns its digest.
func receive(spool *archive.Spool, body io.Reader, progress func(int64)) (string, error) {
	_ = spool.Close()
	sum := sha256.New()
	size, err := io.Copy(io.MultiWriter(spool, sum, progressWriter(progress)), io.LimitReader(body, archive.MaxSize+1))
	if size > archive.MaxSize {
		return "", archive.ErrTooLarge
	}
	return fmt.Sprintf("%x", sum.Sum(nil)), err
}

type progressWriter func(bytes int64)

func (report progressWriter) Write(p []byte) (int, error) {
	if report != nil {
		report(int64(len(p)))
	}
	return len(p), nil
}
