package project

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/source/reference"
)

// name is an ID, or an alias in the form of one, with its query for a version.
type name atom.ID

func (n name) String() string { return atom.ID(n).String() }

// slug is the name without a version.
func (n name) slug() name { n.Version = ""; return n }

// nameOf takes an ID or an alias that has been checked.
func nameOf(text string) name {
	id, _ := reference.ParseName(text)
	return name(id)
}

func (n name) alias() (atom.Alias, bool) { return atom.ParseAlias(n.String()) }

// among returns those of ids that the name may stand for, the best first.
func (n name) among(ids []atom.ID) []atom.ID { return reference.Among(atom.ID(n), ids) }

// lookup answers from the sources.
func (c *Command) lookup(ctx context.Context) reference.Lookup {
	return func(id atom.ID) (hasClass, hasAtom bool) {
		n, x := name(id), c.index(ctx, id.Catalog)
		if x.classes[n.Class] {
			return true, len(n.among(x.live[n.slug()])) > 0
		}
		// In an outage, whoever follows the reference meets the same failure.
		mayExist := couldNotAsk(x.err) || (errors.Is(x.err, policy.ErrNoIndex) && !isGone(c.ask(ctx, n).err))
		return mayExist, mayExist
	}
}

// targets returns the other atoms that an atom's references mean, sorted.
func (c *Command) targets(ctx context.Context, from answer) (names []name) {
	for _, id := range reference.Targets(from.id, from.refs, c.lookup(ctx)) {
		names = append(names, name(id))
	}
	return names
}

func sorted(names []name) []name {
	slices.SortFunc(names, func(a, b name) int { return strings.Compare(a.String(), b.String()) })
	return slices.Compact(names)
}
