package fetch

import (
	"bytes"
	"context"
	"io"
	"net/url"
	"slices"
	"strings"

	"golang.org/x/net/html"

	"github.com/atomcache/atomcache/atom"
)

const maxListingSize = 1 << 20

// list reads the index pages that nginx, Apache, Go and Python write for a folder.
func (w *webOrigin) list(ctx context.Context, folder string) ([]string, error) {
	var names []string
	for folders, next := []string{""}, 0; next < len(folders); next++ {
		var page []byte
		at := folder + "/" + folders[next]
		_, err := w.get(ctx, query{path: at, noCache: true, maxSize: maxListingSize}, func(body io.Reader) (err error) {
			page, err = io.ReadAll(io.LimitReader(body, maxListingSize))
			return err
		})
		if err != nil {
			return nil, err
		}
		links := childLinks(page, w.url(at))
		if next == 0 && !slices.Contains(links, atom.ManifestName) {
			return nil, atom.Errorf(atom.Inconclusive, "the source does not list the folder")
		}
		for _, link := range links {
			if strings.HasSuffix(link, "/") {
				folders = append(folders, folders[next]+link)
			} else {
				names = append(names, folders[next]+link)
			}
		}
		tooDeep := strings.Count(folders[next], "/") > atom.MaxFolderDepth
		if tooDeep || max(len(names), len(folders)) > atom.MaxFiles {
			return nil, atom.Errorf(atom.OverLimit, "the folder's listing is over the limit of files or of depth")
		}
	}
	return names, nil
}

// childLinks returns the names directly in the folder that a page links to. A folder's name ends in "/".
func childLinks(page []byte, folder *url.URL) []string {
	var names []string
	for tokens := html.NewTokenizer(bytes.NewReader(page)); tokens.Next() != html.ErrorToken; {
		token := tokens.Token()
		for _, attribute := range token.Attr {
			if token.Data != "a" || attribute.Key != "href" {
				continue
			}
			target, err := folder.Parse(attribute.Val)
			if err != nil || !sameOrigin(target, folder) {
				continue
			}
			name, inside := strings.CutPrefix(target.Path, folder.Path)
			bare := strings.TrimSuffix(name, "/")
			if inside && !strings.Contains(bare, "/") && atom.CheckFileNames([]string{bare}) == nil {
				names = append(names, name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
