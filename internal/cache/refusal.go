package cache

import (
	"slices"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/store"
)

const latestRefusals = 10

func (c *Cache) newRefusal(id atom.ID, a Access, err error) store.Refusal {
	return store.Refusal{ID: id.String(), At: c.now(), Caller: a.Caller.String(), Cause: atom.AsError(err)}
}

// refuse logs and counts a refusal, and returns it.
func (c *Cache) refuse(id atom.ID, a Access, err error) error {
	refusal := c.newRefusal(id, a, err)
	c.Logger.Warn("refused", "id", refusal.ID, "caller", refusal.Caller, "code", refusal.Cause.Kind, "cause", err)
	t := &c.tally
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.refused == nil {
		t.refused = map[atom.Kind]int64{}
	}
	t.refused[refusal.Cause.Kind]++
	t.latest = slices.DeleteFunc(t.latest, func(r store.Refusal) bool { return r.ID == refusal.ID })
	t.latest = append(t.latest[max(len(t.latest)-latestRefusals+1, 0):], refusal)
	return err
}

// saveRefusal lets a later process say why, if the disk allows.
func (c *Cache) saveRefusal(id atom.ID, a Access, err error) {
	refusal := renameSources(c.newRefusal(id, a, err), portableName)
	if c.store.SaveRefusal(refusal) == nil {
		c.unsaved.Invalidate(id)
	} else {
		c.unsaved.Set(id, refusal)
	}
}

func renameSources(refusal store.Refusal, rename func(string) string) store.Refusal {
	cause := *refusal.Cause
	cause.Answers = slices.Clone(cause.Answers)
	for i := range cause.Answers {
		cause.Answers[i].Source = rename(cause.Answers[i].Source)
	}
	refusal.Cause = &cause
	return refusal
}

func (c *Cache) readable(refusal store.Refusal) store.Refusal {
	id, _ := atom.ParseID(refusal.ID)
	refusal.At = toSecond(refusal.At)
	return renameSources(refusal, func(name string) string { return c.sourceName(id, name) })
}

func (c *Cache) lastRefusal(id atom.ID) (store.Refusal, bool) {
	refusal, ok := c.unsaved.GetIfPresent(id)
	if !ok {
		refusal, ok = c.store.Refusal(id)
	}
	if !ok {
		return store.Refusal{}, false
	}
	return c.readable(refusal), true
}

func (c *Cache) dropRefusal(id atom.ID) {
	c.unsaved.Invalidate(id)
	c.store.DropRefusal(id)
}

// Refusals returns the latest, one for each atom, newest first.
func (c *Cache) Refusals() []store.Refusal {
	all := append(c.store.Refusals(), c.tally.recent()...)
	slices.SortStableFunc(all, func(a, b store.Refusal) int { return b.At.Compare(a.At) })
	latest := []store.Refusal{}
	for _, refusal := range all {
		if len(latest) < latestRefusals && !slices.ContainsFunc(latest, func(r store.Refusal) bool { return r.ID == refusal.ID }) {
			latest = append(latest, c.readable(refusal))
		}
	}
	return latest
}
