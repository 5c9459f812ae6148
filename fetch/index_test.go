package fetch

import (
	"net/url"
	"path/filepath"
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

var (
	listedFolder = Must(url.Parse("http://host.example/k/s@1.0.0/"))
	indexPages   = map[string]string{
		"nginx":  `<pre><a href="../">../</a><a href="sub/">sub/</a> <a href="a%20b%23.txt">a b#.txt</a> 01-Jan-2030 3</pre>`,
		"apache": `<a href="?C=N;O=D">Name</a><a href="/k/">Parent Directory</a><A HREF="a%20b%23.txt">a b..&gt;</A><a href="sub/">sub/</a>`,
		"python": `<ul><li><a href="a%20b%23.txt">a b#.txt</a></li><li><a href="sub/">sub/</a></li></ul>`,
		"others": `<a href='/k/s%401.0.0/sub/'><a href=./a%20b%23.txt><a href="//else.example/k/s@1.0.0/x"><a href="%2e%2e"><a href="x/y">`,
	}
)

func TestIndexPages(t *testing.T) {
	for server, page := range indexPages {
		Equal(t, server, childLinks([]byte(page), listedFolder), []string{"a b#.txt", "sub/"})
	}
}

func FuzzIndexPage(f *testing.F) {
	for _, page := range indexPages {
		f.Add([]byte(page))
	}
	f.Fuzz(func(t *testing.T, page []byte) {
		for _, link := range childLinks(page, listedFolder) {
			if name := strings.TrimSuffix(link, "/"); !filepath.IsLocal(name) || name == "." || strings.Contains(name, "/") {
				t.Fatalf("followed %q", link)
			}
		}
	})
}

const sampleIndex = `[{"class": "rfc", "slug": "b@1.0.0", "file": "b@1.0.0/atom.toml"}, {"class": "..", "slug": "x@1.0.0"},
	{"class": "rfc", "slug": "a", "file": "a@2.0.0/atom.toml"}]`

func TestCatalogIndex(t *testing.T) {
	origin := NewOrigin(t)
	_, err := sourceAt(origin.URL).Index(t.Context())
	Refused(t, err, atom.NotFound)
	for form, text := range Saved(sampleIndex) {
		origin.Put(indexPath, text)
		Equal(t, form, Must(sourceAt(origin.URL).Index(t.Context())), []atom.ID{ID("cat/rfc/a@2.0.0"), ID("cat/rfc/b@1.0.0")})
	}
	origin.Put(indexPath, "["+strings.Repeat("{},", maxIndexEntries)+"{}]")
	_, err = sourceAt(origin.URL).Index(t.Context())
	Refused(t, err, atom.OverLimit, "entries")
	origin.Put(indexPath, sampleIndex[:len(sampleIndex)-1])
	_, err = sourceAt(origin.URL).Index(t.Context())
	Refused(t, err, atom.Invalid)
	origin.Break(Endless)
	_, err = sourceAt(origin.URL).Index(t.Context())
	Refused(t, err, atom.OverLimit, "64 MiB")
}

func FuzzCatalogIndex(f *testing.F) {
	f.Add([]byte(sampleIndex))
	f.Fuzz(func(t *testing.T, data []byte) {
		listed, _ := parseIndex("cat", data)
		for _, entry := range listed {
			Equal(t, "catalog", ID(entry.ID.String()).Catalog, "cat")
		}
	})
}
