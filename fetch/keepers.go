package fetch

import (
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"sync"
	"time"

	"github.com/atomcache/atomcache/internal/snapshot"
)

// maxOpenCommits bounds the memory for older commits. The others are read from the store again.
const maxOpenCommits = 8

// snapshots are what one source keeps: its head, which is the configured ref, and the commits that pins name.
type snapshots struct {
	upstream *upstream
	scan     snapshot.Scanner
	options  SnapshotOptions
	head     *snapshot.Keeper

	mu      sync.Mutex
	commits []commitKeeper // the most recently used last
}

type commitKeeper struct {
	commit string
	*snapshot.Keeper
}

func newSnapshots(up *upstream, scan snapshot.Scanner, o SnapshotOptions) *snapshots {
	if o.Now == nil {
		o.Now = time.Now
	}
	s := &snapshots{upstream: up, scan: scan, options: o}
	s.head = s.newKeeper(up.ref)
	return s
}

func (s *snapshots) newKeeper(ref string) *snapshot.Keeper {
	origin := func(ctx context.Context, validator string, refresh bool, consume func(io.Reader) error) (string, error) {
		return s.upstream.download(ctx, archiveRequest{ref, validator, refresh, consume})
	}
	return snapshot.NewKeeper(snapshot.Options{
		Key:   s.key(ref),
		Store: s.options.Store, Origin: origin, Scan: s.scan, Now: s.options.Now, FailureTTL: s.options.NotFoundTTL,
	})
}

func (s *snapshots) key(ref string) string {
	return fmt.Sprintf("%.12x", sha256.Sum256([]byte(s.upstream.identity+"\n"+ref)))
}

func (s *snapshots) at(commit string) *snapshot.Keeper {
	s.mu.Lock()
	defer s.mu.Unlock()
	var used commitKeeper
	if i := slices.IndexFunc(s.commits, func(k commitKeeper) bool { return k.commit == commit }); i >= 0 {
		used = s.commits[i]
		s.commits = slices.Delete(s.commits, i, i+1)
	} else {
		used = commitKeeper{commit, s.newKeeper(commit)}
	}
	if s.commits = append(s.commits, used); len(s.commits) > maxOpenCommits {
		s.commits[0].Close()
		s.commits = slices.Delete(s.commits, 0, 1)
	}
	return used.Keeper
}

func (s *snapshots) close() {
	s.head.Close()
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, keeper := range s.commits {
		keeper.Close()
	}
}
