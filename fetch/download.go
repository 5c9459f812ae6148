package fetch

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"io"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source"
	"github.com/atomcache/atomcache/internal/source/web"
	"github.com/atomcache/atomcache/verify"
)

// An atom asks for few files at a time, so that a slow link gives each enough to beat the timeout.
// One whose files are named asks for more, to take one round trip.
const (
	parallelFiles      = 8
	parallelExactFiles = 64
)

// download is one try at one atom, in one folder of one origin.
type download struct {
	origin source.Files
	remote bool // The origin is a server.
	req    Request
	folder string
	budget *source.Budget

	chosen     chan struct{} // if not nil, nothing is staged until it is closed
	choiceWait time.Duration

	manifest  *atom.Manifest // nil until run
	inCatalog bool
	packed    map[string]bool // files to take as they are sent, even if labelled as compressed

	mu       sync.Mutex // guards the rest while files arrive
	files    map[string]arrival
	absent   map[string]bool
	missed   error       // why it is unknown whether the source has the guessed file
	catchAll atom.Digest // of the page that the host gave for a file that it does not have
}

// arrival is a file that the source gave or confirmed.
type arrival struct {
	atom.File
	source.Reply
}

func newDownload(from source.Files, req Request, folder string) *download {
	_, remote := from.(*web.Server)
	return &download{
		origin: from, remote: remote, req: req, folder: folder, budget: source.NewBudget(req.MaxSize),
		files: map[string]arrival{}, absent: map[string]bool{},
	}
}

// run fetches the files that go with a manifest, and checks them.
func (d *download) run(ctx context.Context, found located) (Result, error) {
	if err := d.getFiles(ctx, found); err != nil {
		return Result{}, markAfterManifest(err)
	}
	if result := d.result(); d.req.Previous != nil && slices.Equal(result.Content.Files, d.req.Previous.Files) {
		result.Unchanged, result.Content = true, verify.Content{}
		return result, nil
	}
	result, err := d.checkEveryWay(ctx)
	if atom.KindOf(err) == atom.Invalid {
		err = cmp.Or(d.findTwin(ctx), err)
	}
	if err == nil && d.req.Exact && !found.generated {
		d.compareWithUsual(ctx, &result)
	}
	result.Partial = result.Partial || (found.generated && len(result.Content.Files) != len(d.manifest.Declared))
	return result, markAfterManifest(err)
}

func (d *download) getFiles(ctx context.Context, found located) error {
	d.manifest, d.inCatalog = found.manifest, found.inCatalog
	manifest, err := d.stage(atom.ManifestName, bytes.NewReader(found.data), nil)
	if err != nil {
		return d.budget.Explain(err)
	}
	d.files[atom.ManifestName] = arrival{manifest, found.reply}
	if found.generated { // Its folder may hold the files of other atoms too.
		return d.getAll(ctx, d.manifest.Declared)
	}
	undeclared, err := d.undeclared(ctx)
	if err != nil {
		return err
	}
	return d.getAll(ctx, slices.Concat(d.manifest.Declared, undeclared))
}

// named reports whether the caller has said which files to ask for.
func (d *download) named() bool { return d.req.Names != nil || d.req.Exact }

// undeclared returns the files to ask for besides those that the manifest declares.
func (d *download) undeclared(ctx context.Context) ([]string, error) {
	switch {
	case d.named():
		return d.req.Names, nil
	case !d.remote:
		names, err := d.origin.List(ctx, d.folder)
		return slices.DeleteFunc(names, atom.IsLitter), err
	}
	names := []string{source.GuessedName}
	if d.sameManifest() {
		for _, file := range d.req.Previous.Files { // Some may have come from a listing.
			names = append(names, file.Name)
		}
	}
	return names, nil
}

// sameManifest reports whether the manifest is that of Request.Previous.
func (d *download) sameManifest() bool {
	previous, held := d.req.Previous.file(atom.ManifestName)
	return held && previous == d.files[atom.ManifestName].File
}

// getAll fetches those of names that the source has, and that were not asked for before.
func (d *download) getAll(ctx context.Context, names []string) error {
	names = slices.Compact(slices.Sorted(slices.Values(names)))
	// A guessed file counts toward the limits only once it has arrived.
	if err := atom.CheckFileNames(slices.DeleteFunc(slices.Clone(names), d.isGuess)); err != nil {
		return err
	}
	names = slices.DeleteFunc(names, func(name string) bool {
		_, have := d.files[name]
		return have || d.absent[name]
	})
	group, ctx := errgroup.WithContext(ctx)
	if group.SetLimit(parallelFiles); d.req.Exact && d.remote {
		group.SetLimit(parallelExactFiles)
	}
	for _, name := range names {
		group.Go(func() error { return d.get(ctx, name) })
	}
	if err := group.Wait(); err != nil {
		return d.budget.Explain(err)
	}
	return atom.CheckFileNames(slices.Collect(maps.Keys(d.files)))
}

func (d *download) get(ctx context.Context, name string) error {
	file, err := d.request(ctx, name)
	d.mu.Lock()
	defer d.mu.Unlock()
	switch {
	case errors.Is(err, errNotChosen): // If the layout is chosen later, run asks for the file again.
	case atom.KindOf(err) == atom.NotFound:
		d.absent[name] = true // If it is declared, verify.Hash names it.
	case d.isGuess(name) && ctx.Err() == nil && (err == nil || unanswered(err)):
		d.settleGuess(file, err)
	case err != nil:
		return source.About(name, err)
	default:
		d.files[name] = file
	}
	return nil
}

func (d *download) request(ctx context.Context, name string) (file arrival, err error) {
	q := d.req.query(d.folder, name, d.budget.Left.Load())
	q.Packed = d.packed[name]
	file.Reply, err = d.origin.Get(ctx, q, func(body io.Reader) (err error) {
		if err := d.awaitChoice(ctx); err != nil {
			return err
		}
		file.File, err = d.stage(name, body, d.req.Progress)
		return err
	})
	if file.Unchanged {
		file.File, _ = d.req.Previous.file(name)
	}
	return file, err
}

func (d *download) stage(name string, body io.Reader, progress func(int64)) (atom.File, error) {
	counted := &source.BudgetReader{Reader: body, Budget: d.budget, Progress: progress}
	file, err := d.req.Stage.Put(name, counted)
	if err != nil {
		counted.Refund()
	}
	return file, err
}

func (d *download) result() Result {
	result := Result{
		Content:    verify.Content{Manifest: d.manifest, Open: d.req.Stage.Open},
		Validators: map[string]Validator{},
	}
	for _, name := range slices.Sorted(maps.Keys(d.files)) {
		file := d.files[name]
		result.Content.Files = append(result.Content.Files, file.File)
		if file.Validator != (source.Validator{}) {
			result.Validators[name] = Validator(file.Validator)
		}
		if file.Modified.After(result.ModifiedAt) {
			result.ModifiedAt = file.Modified.UTC()
		}
	}
	if d.missed != nil {
		result.Missed = []string{source.GuessedName}
	}
	return result
}

func isMismatch(err error) bool {
	return atom.KindOf(err) == atom.HashMismatch || atom.KindOf(err) == atom.PinMismatch
}

// unanswered reports whether err leaves it open whether the source has a file.
func unanswered(err error) bool {
	return atom.KindOf(err) == atom.Unreachable || atom.KindOf(err) == atom.Inconclusive
}
