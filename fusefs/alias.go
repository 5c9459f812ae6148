package fusefs

import (
	"errors"
	"path"
	"strings"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/atomcache/atomcache/atom"
)

// maxNameSize is the size that a placeholder claims, since older kernels cut a link's target down to its size.
const maxNameSize = 255

// aliases is what the mount knows of its symbolic links.
//
// The kernel caches a link's target, so a link's node stands for one target. A slow lookup is answered with a
// placeholder, and the wait moves to READLINK. There the kernel locks the link's page, and a second caller would
// sleep on that beyond the reach of SIGKILL, so each lookup gets a placeholder of its own.
type aliases struct {
	nodes   map[uint64]atom.Alias // the links that have a target
	slow    map[atom.Alias]bool   // a lookup has timed out just now, so others need not try
	changes int                   // counts the events that may have moved an alias
}

func (fs *filesystem) lookupAlias(r request, class *node, alias atom.Alias, out *fuse.EntryOut) fuse.Status {
	fs.mu.Lock()
	slow, changes := fs.aliases.slow[alias], fs.aliases.changes
	fs.mu.Unlock()
	target, validFor, err := "", time.Duration(0), errSlow
	if !slow {
		target, validFor, err = fs.resolve(r, alias, lookupTimeout)
	}
	if err != nil && !errors.Is(err, errSlow) {
		return errno(err)
	}

	fs.mu.Lock()
	defer fs.mu.Unlock()
	if changes != fs.aliases.changes {
		validFor = 0 // the answer may be out of date already, and no notification would follow
	}
	n := fs.nodes.Find(keyOf(alias.String()))
	switch {
	case err != nil && fs.empty.atLimit(r.uid()):
		return fuse.EAGAIN
	case err != nil:
		n = fs.addAlias(class, alias, "")
		fs.addEmpty(n, r.uid())
	case n == nil || fs.targetOf(n) != target:
		n = fs.addAlias(class, alias, target)
	}
	if target != "" {
		fs.aliases.nodes[n.ID()] = alias
	}
	return fs.grant(n, min(validFor, nameTimeout), out)
}

func (fs *filesystem) addAlias(class *node, alias atom.Alias, target string) *node {
	fields := node{Key: keyOf(alias.String()), Kind: aliasKind, Modified: time.Now().UnixNano()}
	return fs.nodes.Add(fields, class, 0, []byte(alias.String()+"\x00"+target))
}

// targetOf returns "" for a placeholder.
func (fs *filesystem) targetOf(link *node) string {
	_, target, _ := strings.Cut(string(fs.nodes.Data(link)), "\x00")
	return target
}

// resolve asks the source, for at most timeout unless that is 0. It takes fs.mu itself.
func (fs *filesystem) resolve(r request, alias atom.Alias, timeout time.Duration) (string, time.Duration, error) {
	ctx := newWaitContext(r.interrupt, r.Pid, timeout)
	defer ctx.stop()
	id, validFor, err := fs.resolver.Resolve(ctx, alias, r.caller())
	if err != nil && ctx.Err() != nil {
		err = ctx.Err() // however the source words it
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if errors.Is(err, errSlow) {
		fs.aliases.slow[alias] = true
		time.AfterFunc(gracePeriod, func() {
			fs.mu.Lock()
			defer fs.mu.Unlock()
			delete(fs.aliases.slow, alias)
		})
	} else if !errors.Is(err, errKilled) {
		delete(fs.aliases.slow, alias)
	}
	if err != nil {
		return "", 0, err
	}
	return id.Name(), validFor, nil
}

// awaitTarget gives a placeholder its target. It takes fs.mu itself.
func (fs *filesystem) awaitTarget(r request, link *node) (string, fuse.Status) {
	fs.mu.Lock()
	where, target := fs.pathOf(link), fs.targetOf(link)
	fs.mu.Unlock()
	if target != "" {
		return target, fuse.OK
	}
	alias, _ := atom.ParseAlias(where) // it came from an alias
	target, _, err := fs.resolve(r, alias, 0)
	if err != nil {
		return "", errno(err)
	}
	fs.mu.Lock()
	defer fs.mu.Unlock()
	if fs.targetOf(link) == "" {
		fs.nodes.SetData(link, []byte(where+"\x00"+target))
		fs.markFilled(link)
	}
	return fs.targetOf(link), fuse.OK
}

func (fs *filesystem) Readlink(cancel <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	n := fs.ref(in.NodeId)
	if n == nil {
		return nil, statusStale
	}
	defer fs.unref(n)
	target, status := fs.awaitTarget(request{cancel, in}, n)
	return []byte(target), status
}

// expireAliases has the kernel look up the matching links again.
func (fs *filesystem) expireAliases(matches func(atom.Alias) bool) {
	fs.aliases.changes++
	for id, alias := range fs.aliases.nodes {
		if matches(alias) {
			class, name := fs.nodes.Parent(fs.nodes.Get(id)).ID(), path.Base(alias.String())
			fs.notifications.add(func() { fs.kernel.DropName(class, name) })
			delete(fs.aliases.nodes, id) // until its next lookup
		}
	}
}
