package web

import (
	"net/http"
	"net/url"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/internal/source"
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

func TestValidatorOfTheCurrentSecondIsDropped(t *testing.T) {
	moment := time.Unix(0x70000000, 0).UTC()
	header := http.Header{"Last-Modified": {moment.Format(http.TimeFormat)}, "Date": {moment.Format(http.TimeFormat)}, "Etag": {`"70000000-4"`}}
	Equal(t, "by time", validatorOf(header), source.Validator{})
	header.Set("ETag", `"content"`)
	Equal(t, "by content", validatorOf(header), source.Validator{ETag: `"content"`})
	header.Set("Date", moment.Add(time.Second).Format(http.TimeFormat))
	Equal(t, "a second later", validatorOf(header).LastModified, header.Get("Last-Modified"))
}

func TestBackoffGrowsAndVaries(t *testing.T) {
	seen := map[time.Duration]bool{}
	for range 50 {
		first, last := Backoff(0), Backoff(99)
		seen[first] = true
		Equal(t, "in range", first >= firstBackoff/2 && first < firstBackoff && last >= MaxBackoff/2 && last < MaxBackoff, true)
	}
	Equal(t, "jitter", len(seen) > 1, true)
}
