package snapshot

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/schedule"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/source/archive"
	"github.com/atomcache/atomcache/internal/source/catalog"
	"github.com/atomcache/atomcache/internal/source/web"
)

// rootStore is a Store in a cache root, which can do more than another program's.
type rootStore interface {
	// Its lock is waited for only while the holder is running, and these pass the holder's failure on to the waiters.
	SaveFailure(download string, cause *atom.Error)
	FailureSince(download string, since time.Time) *atom.Error
	CreateTemporary() (*os.File, error)
}

// maxLockWait is for any other Store, which cannot tell a slow download from a process that was stopped.
const maxLockWait = 10 * time.Second

// Ref keeps the latest good snapshot of a branch, a tag or a commit. It is safe for concurrent use.
type Ref struct {
	source *Source
	name   string
	kept   kept

	downloads         schedule.Group[time.Time, attempt] // by Need.RefreshSince
	last, lastRefresh atomic.Pointer[attempt]
}

// attempt is one request to the upstream.
type attempt struct {
	handle  Handle // Each caller who waited for the attempt has a use of it.
	err     error
	began   time.Time // by the monotonic clock
	endedAt time.Time // by Options.Now
}

// Need says how current a snapshot must be.
type Need struct {
	MaxAge time.Duration // negative: any age will do
	// RefreshSince, if set, is a time.Now. Only a whole download that began after it will do.
	RefreshSince time.Time
	// Speculative says that the caller has a fresh snapshot, and only hopes for a newer one.
	Speculative bool
	Progress    func(bytes int64) // may be nil
	Arrived     time.Time         // It is the time.Now since which the caller has waited, or zero for the call of Get.
}

// Key is that of the snapshot in the Store.
func (r *Ref) Key() string { return r.kept.key }

// Kept returns the snapshot that is kept, whatever its age.
func (r *Ref) Kept() (Handle, bool) { return r.kept.get() }

// Omissions are those of the snapshot that was last used. It reads nothing.
func (r *Ref) Omissions() []catalog.Finding {
	r.kept.mu.Lock()
	defer r.kept.mu.Unlock()
	return r.kept.omissions
}

// Within reports whether a moment is less than maxAge ago. One in the future comes from a wrong clock, and is not.
func (r *Ref) Within(moment time.Time, maxAge time.Duration) bool {
	age := r.source.Now().Sub(moment)
	return maxAge < 0 || (age >= 0 && age < maxAge)
}

// Get returns the kept snapshot if it meets the need. Otherwise it asks the upstream, once for all who are waiting.
func (r *Ref) Get(ctx context.Context, need Need) (Handle, error) {
	if handle, settled, err := r.withoutAsking(need); settled {
		return handle, err
	}
	need.Arrived = cmp.Or(need.Arrived, time.Now())
	shared, err := r.downloads.Do(ctx, need.RefreshSince, schedule.Caller{}, func(call *schedule.Call[attempt]) {
		var outcome attempt
		call.WhileWanted(func(ctx context.Context) { outcome = r.ask(ctx, need) })
		call.Answer(func(callers int) attempt {
			if outcome.err == nil {
				outcome.handle.users.Add(int64(callers))
				outcome.handle.Release()
			}
			return outcome
		})
	})
	if err != nil {
		return Handle{}, atom.Errorf(atom.Unreachable, "%w", err)
	}
	return shared.handle, shared.err
}

// withoutAsking reports whether the kept snapshot, or an earlier attempt, settles the need.
func (r *Ref) withoutAsking(need Need) (_ Handle, settled bool, _ error) {
	if !need.RefreshSince.IsZero() {
		last := r.lastRefresh.Load()
		if last == nil || last.began.Before(need.RefreshSince) {
			return Handle{}, false, nil
		} else if last.err != nil {
			return Handle{}, true, last.err
		}
		handle, ok := r.Kept()
		handle.JustValidated = true
		return handle, ok, nil
	}
	if handle, ok := r.Kept(); ok && r.Within(handle.ValidatedAt, need.MaxAge) {
		return handle, true, nil
	} else if ok {
		handle.Release()
	}
	// An outage may end at any moment, and the caller knows when to rest a source.
	last := r.last.Load()
	if last == nil || last.err == nil || (!need.Speculative && atom.KindOf(last.err) != atom.Inconclusive) {
		return Handle{}, false, nil
	}
	return Handle{}, r.Within(last.endedAt, max(r.source.NotFoundTTL, 0)), last.err
}

// ask takes the store's lock, looks again, and downloads.
func (r *Ref) ask(ctx context.Context, need Need) attempt {
	defer r.lockStore(ctx)()
	if handle, settled, err := r.withoutAsking(need); settled {
		return attempt{handle: handle, err: err}
	}
	began := time.Now()
	handle, err := r.downloadUnlessFailed(ctx, need)
	if err != nil && ctx.Err() != nil {
		return attempt{err: atom.Errorf(atom.Unreachable, "%w", ctx.Err())}
	}
	if kind := atom.KindOf(err); kind == atom.NotFound || kind == atom.Invalid || kind == atom.OverLimit {
		err = atom.Errorf(atom.Inconclusive, "%w", unusable{err}) // A missing or unusable archive says nothing about one atom.
	}
	last := &attempt{err: err, began: began, endedAt: r.source.Now()}
	if r.last.Store(last); !need.RefreshSince.IsZero() {
		r.lastRefresh.Store(last)
	}
	handle.JustValidated = true
	return attempt{handle: handle, err: err}
}

type unusable struct{ error }

func (u unusable) Unwrap() error { return u.error }

// Unusable reports whether Get failed because the ref is missing or gives no usable archive.
// A refusal or a sign-in page does not show that.
func Unusable(err error) bool {
	_, is := errors.AsType[unusable](err)
	return is
}

func (r *Ref) lockStore(ctx context.Context) (unlock func()) {
	if store := r.source.Store; store != nil {
		if _, isRoot := store.(rootStore); !isRoot {
			var cancel func()
			ctx, cancel = context.WithTimeout(ctx, maxLockWait)
			defer cancel()
		}
		if unlock, err := store.LockSnapshot(ctx, r.Key()); err == nil {
			return unlock
		}
	}
	return func() {}
}

// downloadUnlessFailed spares the processes that waited for one download from each meeting its failure again.
func (r *Ref) downloadUnlessFailed(ctx context.Context, need Need) (Handle, error) {
	store, isRoot := r.source.Store.(rootStore)
	if !isRoot {
		return r.download(ctx, need, nil)
	}
	isShared := func(failure error) bool { // A refresh is for an archive that may have been mended since.
		kind := atom.KindOf(failure)
		return kind == atom.Unreachable || ((kind == atom.Invalid || kind == atom.OverLimit) && need.RefreshSince.IsZero())
	}
	if met := store.FailureSince(r.Key(), need.Arrived); met != nil && isShared(met) {
		return Handle{}, met
	}
	handle, err := r.download(ctx, need, store.CreateTemporary)
	if isShared(err) && ctx.Err() == nil && source.RetryAfter(err) == 0 { // A rate limit may be that of this process's token.
		store.SaveFailure(r.Key(), atom.AsError(err))
	}
	return handle, err
}

// download asks the upstream. If that fails in any way, the kept snapshot stays.
func (r *Ref) download(ctx context.Context, need Need, createFile archive.CreateFile) (Handle, error) {
	s := r.source
	if r != s.Head {
		release, err := s.window.Acquire(ctx)
		if err != nil {
			return Handle{}, err
		}
		defer release()
		if limit := s.rateLimit.Load(); limit != nil && limit.metAt.After(need.Arrived) {
			return Handle{}, limit.err
		}
	}
	held, have := r.Kept()
	if have {
		defer held.Release()
	}
	req := request{ref: r.name, refresh: !need.RefreshSince.IsZero()}
	if have = have && held.Rules >= rules; have && !req.refresh {
		req.validator = held.validator
	}
	received := archive.Spool{CreateFile: createFile}
	defer received.Close() //nolint:errcheck // It was only read.
	sum := sha256.New()
	req.consume = func(body io.Reader) error {
		_ = received.Close() // It may hold part of an earlier try.
		sum.Reset()
		limited := &source.BudgetReader{Reader: body, Budget: source.NewBudget(archive.MaxSize), Progress: need.Progress}
		_, err := io.Copy(io.MultiWriter(&received, sum), limited)
		return err
	}
	fresh, err := s.upstream.download(ctx, req)
	if source.RetryAfter(err) > web.MaxBackoff {
		s.rateLimit.Store(&rateLimit{err, time.Now()})
	}
	revision := fmt.Sprintf("%x", sum.Sum(nil))
	switch {
	case have && errors.Is(err, source.ErrUnchanged):
		return r.kept.confirm(held, req.validator, s.Now()), nil
	case errors.Is(err, source.ErrTooLarge):
		return Handle{}, archive.ErrTooLarge
	case err != nil:
		return Handle{}, err
	case have && revision == held.Revision:
		return r.kept.confirm(held, fresh, s.Now()), nil
	}
	packed := &archive.Spool{CreateFile: createFile}
	if err := s.pack(ctx, &received, revision, r == s.Head, packed); err != nil {
		_ = packed.Close()
		return Handle{}, err
	}
	return r.kept.replace(packed, fresh, s.Now())
}
