package fetch

import (
	"context"
	"crypto/sha256"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

func (d *download) check() (result Result, err error) {
	if err := d.stageUnchanged(); err != nil {
		return Result{}, err
	}
	result = d.result()
	if d.req.Expect != nil {
		err = d.req.Expect(result.Content.Files)
	}
	if err == nil {
		result.Scheme, err = verify.Hash(result.Content)
	}
	// A file that only looks like a web page is welcome if the hash vouches for it.
	unproven := verify.Uncovered(result.Content, result.Scheme)
	if err == nil && d.req.Expect != nil {
		unproven = nil
	}
	for _, name := range unproven {
		if file := d.files[name]; file.Digest == d.catchAll || (file.webPage && !namedAsWebPage(name)) {
			return Result{}, webPageError(name)
		}
	}
	return result, err
}

func (d *download) stageUnchanged() error {
	for name, file := range d.files {
		if !file.unchanged || name == atom.ManifestName {
			continue
		}
		err := d.req.Previous.read(name, func(r io.Reader) (err error) {
			file.File, err = d.stage(name, r)
			return err
		})
		if err != nil {
			return d.budget.explain(err)
		}
		file.unchanged = false
		d.files[name] = file
	}
	return nil
}

func namedAsWebPage(name string) bool {
	return slices.Contains([]string{".html", ".htm", ".xhtml", ".shtml"}, strings.ToLower(path.Ext(name)))
}

// checkWithListing falls back on the declared files' result, unless it fails for a more telling cause.
func (d *download) checkWithListing(ctx context.Context, declared Result, mismatch error) (result Result, err error) {
	names, err := d.source.origin.list(ctx, d.folder)
	if atom.KindOf(err) == atom.Unreachable {
		return declared, mismatch // hosts without listings fail in every way
	}
	if err == nil {
		err = d.getAll(ctx, names)
	}
	if err == nil {
		result, err = d.check()
	}
	if slices.Contains([]atom.Kind{"", atom.Unreachable, atom.OverLimit, atom.Storage}, atom.KindOf(err)) {
		return result, err
	}
	return declared, mismatch
}

// guessWasCatchAll drops a spec.yaml that no hash vouches for, if the host gives the same for a name that no atom has.
func (d *download) guessWasCatchAll(ctx context.Context, result Result) bool {
	guess, have := d.files[optionalName]
	if !have || d.declares(optionalName) || (result.Scheme != "" && !slices.Contains(verify.Uncovered(result.Content, result.Scheme), optionalName)) {
		return false
	}
	sum := sha256.New()
	_, err := d.source.origin.get(ctx, query{path: d.folder + "/no-such-file.yaml", maxSize: guess.Size}, func(body io.Reader) error {
		sum.Reset()
		_, err := io.Copy(sum, io.LimitReader(body, guess.Size+1))
		return err
	})
	if err != nil || atom.Digest(sum.Sum(nil)) != guess.Digest {
		return false
	}
	d.catchAll = guess.Digest
	delete(d.files, optionalName)
	return true
}
