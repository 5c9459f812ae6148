package job

import (
	"testing"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/cache"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/mirror"
)

func sharedRootOf(t *testing.T, files Files) *sharedRoot {
	dir := t.TempDir()
	files.Write(t, dir)
	return newSharedRoot(dir, func(atom.ID) {})
}

func TestASharedRootListsItsAtomsInOrderAndReadsAClassOnce(t *testing.T) {
	root := sharedRootOf(t, Files{
		"cat/a/s@1.10.0/x": "", "cat/a/s@1.9.0/x": "", "cat/b/s@1.0.0/x": "", "other/a/s@1.0.0/x": "",
		"cat/a/s@latest/x": "", "cat/a/.DS_Store": "", "cat/README": "", ".state/format": "1",
	})
	want := []fetch.Listed{{ID: ID("cat/a/s@1.9.0")}, {ID: ID("cat/a/s@1.10.0")}, {ID: ID("cat/b/s@1.0.0")}}
	Equal(t, "catalogs", root.catalogs, []string{"cat", "other"})
	Equal(t, "atoms", root.List("cat"), want)
	Equal(t, "atoms of an absent catalog", root.List("absent"), nil)
	Files{"cat/a/later@1.0.0/x": ""}.Write(t, root.path)
	Equal(t, "atoms at the second look", root.List("cat"), want)
}

func TestASharedRootComesLastAndLeavesTheConfigAlone(t *testing.T) {
	root := sharedRootOf(t, Files{"cat/a/s@1.0.0/x": ""})
	own := mirror.Source{Source: fetch.FromFS("cat", root.path, root.files), Canonical: true}
	settings := cache.Settings{Sources: map[string][]mirror.Source{"cat": {own}}}
	var isShared []bool
	for _, source := range root.addTo(settings).Sources["cat"] {
		isShared = append(isShared, root.Is(source))
	}
	Equal(t, "which sources are the shared root", isShared, []bool{false, true})
	Equal(t, "sources in the config", len(settings.Sources["cat"]), 1)
}

func TestASharedRootGivesOnlyTheAtomThatWasAskedFor(t *testing.T) {
	const id, other = "cat/a/s@1.0.0", "cat/a/other@1.0.0"
	files := Simple(id, atom.Published, "text")
	root := sharedRootOf(t, files.In(id).And(Simple(other, atom.Published, "other").In(other)))
	var got []atom.File
	ask := func(source cache.Asked) error {
		_, err := source.Fetch(t.Context(), fetch.Request{ID: ID(other)})
		Refused(t, err, atom.NotFound)
		result, err := source.Fetch(t.Context(), fetch.Request{ID: ID(id)})
		got = result.Content.Files
		return err
	}
	Check(t, root.Ask(t.Context(), ID(id), nil, ask))
	Equal(t, "files", got, files.Described())
	Refused(t, root.Ask(t.Context(), ID("cat/a/absent@1.0.0"), nil, ask), atom.NotFound, "not cached there")
}
