package fetch

import (
	"context"
	"io"
	"path"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/verify"
)

// checkEveryWay checks the files. After a mismatch it tries what else the publisher may have hashed.
func (d *download) checkEveryWay(ctx context.Context) (Result, error) {
	result, err := d.check()
	if d.dropCatchAll(ctx, result) {
		result, err = d.check()
	}
	// The first try leaves this out, since an HTTP cache is the likelier cause.
	if isMismatch(err) && d.req.NoCache {
		result, err = d.checkStillPacked(ctx)
	}
	if result.Scheme == verify.Mismatched && !d.named() {
		result, err = d.checkWithListing(ctx, result, err)
	}
	if isMismatch(err) {
		err = d.blameMissedGuess(err)
	}
	return result, err
}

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
	// A file that only looks like a stand-in is welcome if the hash or a pin vouches for it.
	unproven := verify.Uncovered(result.Content, result.Scheme)
	if err == nil && d.req.Expect != nil {
		unproven = nil
	}
	for _, name := range unproven {
		file := d.files[name]
		switch {
		case file.Digest == d.catchAll || (file.webPage && !namedAsWebPage(name)):
			return Result{}, webPageError(name)
		case !d.isLFSPointer(file.File):
		case d.inCatalog && err == nil:
			// That layout gives a repository's files as they are, and one logo must not take away a whole brand.
			result.LFSPointers = append(result.LFSPointers, name)
		default:
			return Result{}, lfsPointerError(name)
		}
	}
	return result, err
}

func (d *download) isLFSPointer(file atom.File) bool {
	if file.Size >= atom.MaxLFSPointerSize {
		return false
	}
	staged, err := d.req.Stage.Open(file.Name)
	if err != nil {
		return false // Whoever reads it next will hear why.
	}
	defer staged.Close()
	head, _ := io.ReadAll(io.NewSectionReader(staged, 0, file.Size))
	return atom.IsLFSPointer(head)
}

func namedAsWebPage(name string) bool {
	return slices.Contains([]string{".html", ".htm", ".xhtml", ".shtml"}, strings.ToLower(path.Ext(name)))
}

// stageUnchanged copies the files that the source only confirmed from Request.Previous.
func (d *download) stageUnchanged() error {
	for name, file := range d.files {
		if !file.unchanged || name == atom.ManifestName {
			continue
		}
		err := d.req.Previous.read(name, func(r io.Reader) (err error) {
			file.File, err = d.stage(name, r, nil)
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
