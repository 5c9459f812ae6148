package fetch

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/internal/source/snapshot"
)

// These bound the memory for the commits that pins name. One that is closed is read from the store again.
const (
	maxIdleCommits     = 4
	maxCommitDownloads = 2
)

// snapshots are what one source keeps: its head, which is the configured ref, and the commits that pins name.
type snapshots struct {
	upstream *upstream
	scan     snapshot.Scanner
	options  SnapshotOptions
	head     *snapshot.Keeper

	unpacking chan struct{} // for the commits

	mu      sync.Mutex
	commits []*commitKeeper // the most recently used last
}

type commitKeeper struct {
	commit string
	users  int
	*snapshot.Keeper
}

func newSnapshots(up *upstream, scan snapshot.Scanner, o SnapshotOptions) *snapshots {
	if o.Now == nil {
		o.Now = time.Now
	}
	s := &snapshots{upstream: up, scan: scan, options: o, unpacking: make(chan struct{}, maxCommitDownloads)}
	s.head = s.newKeeper(up.ref, nil)
	return s
}

func (s *snapshots) newKeeper(ref string, unpacking chan struct{}) *snapshot.Keeper {
	origin := func(ctx context.Context, validator string, refresh bool, consume func(io.Reader) error) (string, error) {
		return s.upstream.download(ctx, archiveRequest{ref, validator, refresh, consume})
	}
	return snapshot.NewKeeper(snapshot.Options{
		Key: s.key(ref), Unpacking: unpacking,
		Store: s.options.Store, Origin: origin, Scan: s.scan, Now: s.options.Now, FailureTTL: s.options.NotFoundTTL,
	})
}

func (s *snapshots) key(ref string) string {
	return fmt.Sprintf("%.12x", sha256.Sum256([]byte(s.upstream.identity+"\n"+ref)))
}

// at returns the keeper of a commit, which stays open at least until done is called.
func (s *snapshots) at(commit string) (_ *snapshot.Keeper, done func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	var used *commitKeeper
	if i := slices.IndexFunc(s.commits, func(k *commitKeeper) bool { return k.commit == commit }); i >= 0 {
		used = s.commits[i]
		s.commits = slices.Delete(s.commits, i, i+1)
	} else {
		used = &commitKeeper{commit: commit, Keeper: s.newKeeper(commit, s.unpacking)}
	}
	used.users++
	s.commits = append(s.commits, used)
	return used.Keeper, func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		used.users--
		idle := slices.DeleteFunc(slices.Clone(s.commits), func(k *commitKeeper) bool { return k.users > 0 })
		if len(idle) > maxIdleCommits {
			idle[0].Close()
			s.commits = slices.DeleteFunc(s.commits, func(k *commitKeeper) bool { return k == idle[0] })
		}
	}
}

func (s *snapshots) close() {
	s.head.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, keeper := range s.commits {
		keeper.Close()
	}
}
