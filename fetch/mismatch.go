package fetch

import (
	"context"
	"maps"
	"slices"

	"github.com/atomcache/atomcache/atom"
)

const (
	maxLitter        = 64 // files of it that a listing reports
	maxSingleChoices = 8
)

// likelySubsets returns all of names, and then each of the first few alone.
func likelySubsets(names []string) [][]string {
	subsets := [][]string{names}
	for i := 0; len(names) > 1 && i < min(len(names), maxSingleChoices); i++ {
		subsets = append(subsets, names[i:i+1])
	}
	return subsets
}

// checkWithListing adds the files that the folder's listing reveals, and then its litter.
// It falls back on the earlier result, unless it fails for a more telling cause.
func (d *download) checkWithListing(ctx context.Context, earlier Result, mismatch error) (Result, error) {
	names, err := d.origin.list(ctx, d.folder)
	if atom.KindOf(err) == atom.Unreachable {
		return earlier, mismatch // Hosts without listings fail in every way.
	}
	var result Result
	if err == nil {
		err = d.getAll(ctx, slices.DeleteFunc(slices.Clone(names), atom.IsLitter))
	}
	if err == nil {
		result, err = d.check()
	}
	if slices.Contains([]atom.Kind{"", atom.Unreachable, atom.OverLimit, atom.Storage}, atom.KindOf(err)) {
		return result, err
	}
	if result, ok := d.checkWithLitter(ctx, names); ok {
		return result, nil
	}
	return earlier, mismatch
}

// checkWithLitter is for a publisher whose tool hashed a .DS_Store along with the rest.
func (d *download) checkWithLitter(ctx context.Context, listed []string) (Result, bool) {
	litter := slices.DeleteFunc(listed, func(name string) bool {
		_, have := d.files[name]
		return have || !atom.IsLitter(name) || atom.CheckFileNames([]string{name}) != nil
	})
	if len(litter) == 0 {
		return Result{}, false
	}
	clean := maps.Clone(d.files)
	if d.getAll(ctx, litter) != nil {
		return Result{}, false
	}
	all := d.files
	for _, subset := range likelySubsets(litter) {
		d.files = maps.Clone(clean)
		for _, name := range subset {
			if file, arrived := all[name]; arrived {
				d.files[name] = file
			}
		}
		if result, err := d.check(); err == nil {
			return result, true
		}
	}
	d.files = clean
	return Result{}, false
}

// checkStillPacked is for a host that labels a stored gzip file as compressed in transit.
// Only the hash can tell the two apart, so files with that label are tried as they were sent.
func (d *download) checkStillPacked(ctx context.Context) (Result, error) {
	unpacked := maps.Clone(d.files)
	maps.DeleteFunc(unpacked, func(name string, file arrival) bool {
		return !file.unpacked || name == atom.ManifestName || d.isGuess(name)
	})
	labelled := slices.Sorted(maps.Keys(unpacked))
	if err := d.keepPacked(ctx, labelled, labelled); err != nil {
		return Result{}, err
	}
	// A host that really compresses in transit has now sent the plain file, so there is nothing to choose.
	labelled = slices.DeleteFunc(labelled, func(name string) bool { return d.files[name].File == unpacked[name].File })
	for _, subset := range likelySubsets(labelled) {
		if err := d.keepPacked(ctx, labelled, subset); err != nil {
			return Result{}, err
		}
		if result, err := d.check(); !isMismatch(err) || len(labelled) == 0 {
			return result, err
		}
	}
	if err := d.keepPacked(ctx, labelled, nil); err != nil {
		return Result{}, err
	}
	return d.check()
}

// keepPacked fetches again those of names that are not in the wanted form: packed for the subset, else unpacked.
func (d *download) keepPacked(ctx context.Context, names, subset []string) error {
	var again []string
	packed := map[string]bool{}
	for _, name := range names {
		if packed[name] = slices.Contains(subset, name); packed[name] != d.packed[name] {
			d.budget.left.Add(d.files[name].Size)
			delete(d.files, name)
			again = append(again, name)
		}
	}
	d.packed = packed
	return d.getAll(ctx, again)
}
