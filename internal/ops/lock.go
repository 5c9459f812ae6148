package ops

import (
	"context"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/verify"
)

func (r *run) lock(ctx context.Context) error {
	ids, err := r.named()
	if err != nil {
		return err
	}
	lock := verify.Lock{}
	err = r.each(ctx, ids, parallelFetches, func(id atom.ID) (cache.Info, error) {
		info, err := r.filesToPin(ctx, id)
		if atom.KindOf(err) == atom.Withdrawn && len(r.Names) == 0 {
			return r.leaveOutRetired(id)
		} else if err != nil {
			return cache.Info{}, err
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		lock[id] = info.Files
		return info, nil
	})
	if err == nil && len(r.report.Errors) == 0 { // half a lock file would pass for a whole one
		r.report.Lock = string(lock.Encode())
	}
	return err
}

// filesToPin fetches an atom that was named. The others are pinned as they are cached.
func (r *run) filesToPin(ctx context.Context, id atom.ID) (cache.Info, error) {
	if len(r.Names) == 0 {
		return r.cache.Upkeep.Audit(id)
	}
	entry, err := r.cache.Get(ctx, id, r.access())
	if err != nil {
		return cache.Info{}, err
	}
	defer entry.Release()
	info := entry.Info()
	info.Files = entry.Files()
	return info, nil
}
