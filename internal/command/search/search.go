// Package search finds atoms by the words in their ID, name, description and tags.
package search

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"unicode"
	"unicode/utf8"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/text/spelling"
)

// Match is an atom that holds all the words. Its texts are a stranger's, and not safe to print.
type Match struct {
	ID          string         `json:"id"`
	Lifecycle   atom.Lifecycle `json:"lifecycle,omitempty"`
	Name        string         `json:"name,omitempty"`
	Description string         `json:"description,omitempty"`
	Tags        []string       `json:"tags,omitempty"`

	score int
}

// Words splits what a user has typed.
func Words(args []string) []string {
	return slices.Compact(slices.Sorted(slices.Values(strings.Fields(spelling.Fold(strings.Join(args, " "))))))
}

// Run searches the named catalogs, or else all, at once. It returns the best match first. A catalog that is named is
// asked as for a listing. The others answer from a snapshot for as long as drafts do.
func Run(ctx context.Context, c *cache.Cache, words, named []string) (matches []Match, report ops.Report) {
	catalogs := slices.Compact(slices.Sorted(slices.Values(named)))
	for _, catalog := range catalogs {
		if err := c.Listing.CheckCatalog(catalog); err != nil {
			return nil, ops.Failure(err)
		}
	}
	if len(named) == 0 {
		catalogs, _ = c.Listing.Catalogs() // A root that cannot be listed leaves those with a source.
	}
	var group sync.WaitGroup
	var mu sync.Mutex
	failures := map[string][]string{} // the catalogs, by what to say of them
	causes := map[string]error{}
	for _, catalog := range catalogs {
		group.Go(func() {
			atoms, failure := c.Listing.Describe(ctx, catalog, len(named) > 0)
			found := find(c.Listing, atoms, words)
			mu.Lock()
			defer mu.Unlock()
			if matches = append(matches, found...); failure != nil {
				outcome := consequence(failure, len(atoms) > 0, c.Offline)
				failures[outcome], causes[catalog] = append(failures[outcome], catalog), failure
			} else if len(atoms) == 0 && len(c.Sources[catalog]) > 0 {
				report.Warnings = append(report.Warnings, catalog+": "+cache.NoAtoms)
			}
		})
	}
	if group.Wait(); ctx.Err() != nil {
		return nil, ops.Failure(ops.ErrInterrupted)
	}
	slices.Sort(report.Warnings)
	// Without a network every catalog fails alike, and one line says so.
	for _, outcome := range slices.Sorted(maps.Keys(failures)) {
		failed := slices.Sorted(slices.Values(failures[outcome]))
		answers := strings.TrimPrefix(causes[failed[0]].Error(), atom.AsError(causes[failed[0]]).Message)
		report.Warnings = append(report.Warnings, strings.Join(failed, ", ")+": "+outcome+answers)
	}
	report.WarnOfOmissions(c, named)
	slices.SortFunc(matches, func(a, b Match) int { return cmp.Or(b.score-a.score, strings.Compare(a.ID, b.ID)) })
	return matches, report
}

func consequence(failure error, partly, offline bool) string {
	cause := atom.AsError(failure).Message
	if errors.Is(failure, policy.ErrNoIndex) {
		cause = policy.ErrNoIndex.Error()
	} else if offline && atom.KindOf(failure) == atom.Unreachable {
		cause = "no snapshot or index is kept"
	}
	if partly {
		return fmt.Sprint("only what is kept was searched: ", cause)
	}
	return fmt.Sprint("not searched: ", cause)
}

// find looks at the version of each atom that @latest stands for. atoms are sorted.
func find(listing *cache.Listing, atoms []cache.Described, words []string) (matches []Match) {
	for len(atoms) > 0 {
		first, count := atoms[0].ID, 1
		for count < len(atoms) && atoms[count].ID.Class == first.Class && atoms[count].ID.Slug == first.Slug {
			count++
		}
		versions := atoms[:count]
		atoms = atoms[count:]
		if !slices.ContainsFunc(versions, func(a cache.Described) bool { return score(a, words) > 0 }) {
			continue // This spares the disk, which latest asks.
		}
		if a, ok := latest(listing, versions); ok && score(a, words) > 0 {
			matches = append(matches, Match{a.ID.String(), a.Lifecycle, a.Name, a.Description, a.Tags, score(a, words)})
		}
	}
	return matches
}

func latest(listing *cache.Listing, versions []cache.Described) (cache.Described, bool) {
	live := map[atom.ID]cache.Described{}
	for _, a := range versions {
		if a.Lifecycle != atom.Retired {
			live[a.ID] = a
		}
	}
	id := versions[0].ID
	for _, best := range (atom.Alias{Catalog: id.Catalog, Class: id.Class, Slug: id.Slug, Query: "latest"}).Matches(slices.Collect(maps.Keys(live))) {
		if !listing.Retired(best) { // A mirror's index cannot undo a retirement.
			return live[best], true
		}
	}
	return cache.Described{}, false
}

// score is 0 unless the atom holds every word. Each counts by the best place that has it, and threefold as a whole word.
func score(a cache.Described, words []string) (total int) {
	name := spelling.Fold(a.Name)
	places := [...]struct {
		text   string
		weight int
	}{
		{a.ID.Slug, 12}, {name, 10}, {spelling.Fold(strings.Join(a.Tags, " ")), 8}, {a.ID.Class, 8},
		{spelling.Fold(a.Description), 3}, {strings.ToLower(a.ID.String()), 1},
	}
	for _, word := range words {
		best := 0
		for _, place := range places {
			if hasWhole(place.text, word) {
				best = max(best, 3*place.weight)
			} else if strings.Contains(place.text, word) {
				best = max(best, place.weight)
			}
		}
		if best == 0 {
			return 0
		}
		total += best
	}
	// An atom that is called just what was typed comes before those with longer names.
	for _, called := range []string{a.ID.Slug, name} {
		if parts := strings.FieldsFunc(called, separates); len(parts) > 0 && (slices.Contains(words, called) || allIn(parts, words)) {
			return total + 20
		}
	}
	return total
}

func allIn(parts, words []string) bool {
	return !slices.ContainsFunc(parts, func(part string) bool { return !slices.Contains(words, part) })
}

func separates(r rune) bool { return !unicode.IsLetter(r) && !unicode.IsDigit(r) }

func hasWhole(text, word string) bool {
	for from := 0; ; from++ {
		i := strings.Index(text[from:], word)
		if from += i; i < 0 {
			return false
		}
		before, _ := utf8.DecodeLastRuneInString(text[:from])
		after, _ := utf8.DecodeRuneInString(text[from+len(word):])
		if separates(before) && separates(after) {
			return true
		}
	}
}
