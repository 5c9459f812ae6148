package fetch

import (
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/source/catalog"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

const sampleIndex = `[{"class": "rfc", "slug": "b@1.0.0", "file": "b@1.0.0/atom.toml"}, {"class": "..", "slug": "x@1.0.0"},
	{"class": "rfc", "slug": "a", "file": "a@2.0.0/atom.toml"}]`

func TestCatalogIndex(t *testing.T) {
	origin := NewOrigin(t)
	_, err := sourceAt(origin.URL).Index(t.Context())
	Refused(t, err, atom.NotFound)
	for form, text := range Saved(sampleIndex) {
		origin.Put(catalog.ExportPath, text)
		Equal(t, form, Must(sourceAt(origin.URL).Index(t.Context())), []atom.ID{ID("cat/rfc/a@2.0.0"), ID("cat/rfc/b@1.0.0")})
	}
	origin.Put(catalog.ExportPath, "["+strings.Repeat("{},", catalog.MaxExportEntries)+"{}]")
	_, err = sourceAt(origin.URL).Index(t.Context())
	Refused(t, err, atom.OverLimit, "entries")
	origin.Put(catalog.ExportPath, sampleIndex[:len(sampleIndex)-1])
	_, err = sourceAt(origin.URL).Index(t.Context())
	Refused(t, err, atom.Invalid)
	origin.Break(Endless)
	_, err = sourceAt(origin.URL).Index(t.Context())
	Refused(t, err, atom.OverLimit, "64 MiB")
}

func FuzzCatalogIndex(f *testing.F) {
	f.Add([]byte(sampleIndex))
	f.Fuzz(func(t *testing.T, data []byte) {
		listed, _ := catalog.ParseExport("cat", data)
		for _, entry := range listed {
			Equal(t, "catalog", ID(entry.ID.String()).Catalog, "cat")
		}
	})
}
