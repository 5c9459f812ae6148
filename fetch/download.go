package fetch

import (
	"bytes"
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

const (
	optionalName  = "spec.yaml" // part of an atom wherever the source has one
	parallelFiles = 8
)

// download is one try at one atom.
type download struct {
	source *Source
	req    Request
	located
	budget *budget

	mu       sync.Mutex // guards the rest while files arrive
	files    map[string]arrival
	catchAll atom.Digest // of the page that the host gave for a file that it does not have
}

type arrival struct {
	atom.File
	reply
}

func (s *Source) download(ctx context.Context, req Request) (Result, error) {
	found, err := s.locate(ctx, req)
	if err != nil {
		return Result{}, err
	}
	d := &download{source: s, req: req, located: found, budget: newBudget(req.MaxSize), files: map[string]arrival{}}
	result, err := d.run(ctx)
	if err != nil {
		return result, atom.Errorf(atom.KindOf(err), "%w", partial{err})
	}
	return result, nil
}

func (d *download) run(ctx context.Context) (Result, error) {
	req := d.req
	manifest, err := d.stage(atom.ManifestName, bytes.NewReader(d.data))
	if err != nil {
		return Result{}, d.budget.explain(err)
	}
	d.files[atom.ManifestName] = arrival{manifest, d.reply}
	names, err := d.wanted(ctx)
	if err == nil {
		err = d.getAll(ctx, names)
	}
	if err != nil {
		return Result{}, err
	}
	if result := d.result(); req.Previous != nil && slices.Equal(result.Content.Files, req.Previous.Files) {
		return Result{Unchanged: true, Validators: result.Validators}, nil
	}
	result, err := d.check()
	if !d.source.Remote() || req.Names != nil {
		return result, err
	}
	if d.guessWasCatchAll(ctx, result) {
		result, err = d.check()
	}
	if result.Scheme == verify.Mismatched {
		return d.checkWithListing(ctx, result, err)
	}
	return result, err
}

func (d *download) wanted(ctx context.Context) ([]string, error) {
	switch {
	case d.req.Names != nil:
		return d.req.Names, nil
	case !d.source.Remote():
		return d.source.origin.list(ctx, d.folder)
	}
	names := []string{optionalName}
	if previous := d.req.Previous; previous != nil && slices.Contains(previous.Files, d.files[atom.ManifestName].File) {
		for _, file := range previous.Files { // some may have come from a listing
			names = append(names, file.Name)
		}
	}
	return names, nil
}

func (d *download) declares(name string) bool {
	_, declared := slices.BinarySearch(d.manifest.Declared, name)
	return declared
}

// getAll fetches the declared files and those of names that the source has.
func (d *download) getAll(ctx context.Context, names []string) error {
	names = slices.Compact(slices.Sorted(slices.Values(slices.Concat(names, d.manifest.Declared))))
	// spec.yaml is only a guess so far: it counts once it has arrived.
	if err := atom.CheckFileNames(slices.DeleteFunc(slices.Clone(names), func(name string) bool { return name == optionalName })); err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name string) bool { _, have := d.files[name]; return have })
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelFiles)
	for _, name := range names {
		group.Go(func() error { return d.get(ctx, name) })
	}
	if err := group.Wait(); err != nil {
		return d.budget.explain(err)
	}
	return atom.CheckFileNames(slices.Collect(maps.Keys(d.files)))
}

func (d *download) get(ctx context.Context, name string) error {
	var file atom.File
	r, err := d.source.origin.get(ctx, d.req.query(d.folder, name, d.budget.left.Load()), func(body io.Reader) (err error) {
		file, err = d.stage(name, body)
		return err
	})
	guess := !d.declares(name) && name == optionalName && d.source.Remote()
	switch {
	case atom.KindOf(err) == atom.NotFound, guess && errors.Is(err, errForbidden):
		return nil // verify.Hash names a declared file that is missing
	case err != nil:
		return about(name, err)
	case r.unchanged:
		i, _ := atom.FindFile(d.req.Previous.Files, name)
		file = d.req.Previous.Files[i]
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if guess && (r.markup || r.webPage || (file.Size == 0 && d.req.Names == nil)) {
		d.catchAll = file.Digest
	} else {
		d.files[name] = arrival{file, r}
	}
	return nil
}

func (d *download) stage(name string, body io.Reader) (atom.File, error) {
	counted := &budgetReader{Reader: body, budget: d.budget}
	file, err := d.req.Stage.Put(name, counted)
	if err != nil {
		counted.refund()
	}
	return file, err
}

func (d *download) result() Result {
	result := Result{
		Content:    verify.Content{Manifest: d.manifest, Open: d.req.Stage.Open},
		Validators: map[string]Validator{},
	}
	for _, name := range slices.Sorted(maps.Keys(d.files)) {
		result.Content.Files = append(result.Content.Files, d.files[name].File)
		if validator := d.files[name].validator; validator != (Validator{}) {
			result.Validators[name] = validator
		}
	}
	return result
}
