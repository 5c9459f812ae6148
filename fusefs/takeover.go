package fusefs

import (
	"maps"
	"math"
	"slices"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

const (
	// probeDelay is far longer than the kernel takes to make an inode from the reply to a lookup.
	probeDelay = 5 * time.Second
	// unknownUser stands for whoever made the empty nodes of an earlier server.
	unknownUser = math.MaxUint32
)

// clockOrigin is when the system's monotonic clock, which all servers of a mount share, stood at 0.
var clockOrigin = func() time.Time {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every system has this clock
	return time.Now().Add(-time.Duration(now.Nano()))
}()

// extendValidity notes that the kernel may use a name of n, or in n, for timeout. It adds a margin for a late reply.
func extendValidity(n *node, timeout time.Duration) {
	if timeout > 0 {
		until := time.Since(clockOrigin).Seconds() + timeout.Seconds() + probeDelay.Seconds()
		n.ValidUntil = max(n.ValidUntil, uint32(min(until, math.MaxUint32)))
	}
}

func mayBeCached(n *node) bool { return float64(n.ValidUntil) >= time.Since(clockOrigin).Seconds() }

// takeOver has the kernel ask again about all that earlier servers told it, because they may have had other rules,
// or died with a notification unsent. It runs while requests are being answered, and takes fs.mu itself.
func (fs *filesystem) takeOver(inherited []uint64) {
	for _, id := range inherited {
		fs.mu.Lock()
		var expired []dirEntry
		if n := fs.nodes.Get(id); n != nil {
			expired = fs.inherit(n)
		}
		fs.mu.Unlock()
		if len(expired) > 0 && (fs.kernel.CanExpire() || !fs.isStillServed(id)) {
			for _, entry := range expired {
				fs.kernel.ExpireName(entry.folder, entry.name)
			}
		}
	}
	fs.keeping.add(func() {
		fs.keepInherited(inherited)
		fs.keeper.DiscardUnless(func(id uint64) bool {
			fs.mu.Lock()
			defer fs.mu.Unlock()
			return fs.nodes.Get(id) != nil
		})
	})
}

// keepInherited tells this server's keeper what the earlier ones kept. It takes fs.mu itself.
func (fs *filesystem) keepInherited(inherited []uint64) {
	for _, id := range inherited {
		var kept Version
		fs.forEach([]uint64{id}, func(n *node) {
			if n.Kind == atomKind && (n.Has(keptFlag) || (fs.keepAll && !fs.peekVersion(n).isPlaceholder())) {
				n.Set(keptFlag, true)
				kept = fs.peekVersion(n).Version
			}
		})
		if kept.Files != nil { // If the node is freed meanwhile, its Discard is queued behind this.
			fs.keeper.Keep(kept, nil)
		}
	}
}

// inherit takes on an earlier server's node, and returns the names that must expire for it.
func (fs *filesystem) inherit(n *node) (expired []dirEntry) {
	if n.Has(listedFlag) {
		fs.kernel.InvalidateListing(n.ID())
	}
	if n.Kind == rootKind {
		return nil
	}
	fs.suspect(n)
	if n.Has(emptyFlag) && !fs.empty.has(n.ID()) {
		fs.addEmpty(n, unknownUser)
	}
	if n.Has(outdatedFlag) {
		fs.dropAtom(n) // a name that only expired would keep the node, and so its old files
	}
	if n.Kind == classKind || n.Kind == subfolderKind || n.Kind == fileKind || !mayBeCached(n) {
		return nil
	}
	if n.Kind == atomKind {
		expired = slices.Collect(maps.Keys(fs.namesInside(fs.peekVersion(n).Version)))
	}
	if fs.isCurrent(n) {
		expired = append(expired, fs.nameOf(n))
	}
	return expired
}

// isStillServed reports whether a folder would be given under this server's rules too. A kernel that cannot expire
// a name must drop it, which breaks getcwd, so there only the names of other folders go. It takes fs.mu itself.
func (fs *filesystem) isStillServed(id uint64) bool {
	fs.mu.Lock()
	n := fs.nodes.Get(id)
	if n == nil || n.Kind == aliasKind {
		fs.mu.Unlock()
		return false
	}
	if n.Kind == catalogKind {
		name := fs.pathOf(n)
		fs.mu.Unlock()
		return fs.source.HasCatalog(name)
	}
	v := fs.peekVersion(n).Version
	fs.mu.Unlock()
	asOwner := request{InHeader: &fuse.InHeader{Caller: fuse.Caller{Owner: fs.owner}}}
	opened, err := fs.open(asOwner, v.ID, lookupTimeout)
	if err != nil {
		return false
	}
	defer opened.Release()
	return slices.Equal(v.Files, opened.Files())
}

// suspect has the kernel asked, a little later, whether it still holds a node.
// A server that dies may have counted a lookup twice or lost a FORGET, and the node would then never be freed.
func (fs *filesystem) suspect(n *node) {
	if fs.keeper == nil {
		return
	}
	fs.suspects = append(fs.suspects, n.ID())
	if len(fs.suspects) == 1 {
		fs.probes.add(fs.probeSuspects)
	}
}

// probeSuspects spares a node that is looked up meanwhile, since the kernel may be about to hold it.
// It takes fs.mu itself.
func (fs *filesystem) probeSuspects() {
	fs.mu.Lock()
	suspects := fs.suspects
	fs.suspects = nil
	fs.mu.Unlock()
	fs.forEach(suspects, func(n *node) { n.Set(suspectFlag, true) })
	time.Sleep(probeDelay)
	fs.forEach(suspects, func(n *node) {
		if n.Has(suspectFlag) && !fs.kernel.InvalidateAttributes(n.ID()) {
			fs.nodes.Forget(n, n.Lookups)
		}
	})
}

// forEach visits those of the nodes that still exist. It takes fs.mu for each, so that requests get their turn.
func (fs *filesystem) forEach(ids []uint64, visit func(*node)) {
	for _, id := range ids {
		fs.mu.Lock()
		if n := fs.nodes.Get(id); n != nil {
			visit(n)
		}
		fs.mu.Unlock()
	}
}
