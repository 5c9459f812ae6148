package mirror

import (
	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

const (
	fileName   = "mirror.toml"
	maxMirrors = 16
)

// named is a mirror that a source's mirror.toml gives.
type named struct {
	URL      string       `json:"url"`
	Layout   fetch.Layout `json:"layout,omitempty"`
	Priority int64        `json:"priority"`
}

// parseRemote reads a source's mirror.toml. It keeps the entries that the source may name, and
// says why it passed over the others. Keys for credentials are not read at all.
func (s *Set) parseRemote(data []byte, reach fetch.Reach) (mirrors []named, skipped []string, err error) {
	top, err := tomlfile.Parse(fileName, data, atom.MaxManifestSize)
	if err != nil {
		return nil, nil, atom.Errorf(atom.Invalid, "%w", err)
	}
	tables := top.Tables("mirror")
	for i, table := range tables {
		if i == 4*maxMirrors || len(mirrors) == maxMirrors {
			skipped = append(skipped, table.Where("url")+": over the limit of 16 mirrors")
			break
		}
		entry := named{
			URL: table.String("url"), Layout: fetch.Layout(table.String("layout")), Priority: table.Int("priority", 0),
		}
		if table.Has("catalog") && table.String("catalog") != s.options.Catalog {
			skipped = append(skipped, table.Where("catalog")+": a source may name mirrors of its own catalog only")
		} else if _, err := s.open(entry, reach); err != nil {
			skipped = append(skipped, table.Where("url")+": "+err.Error())
		} else {
			mirrors = append(mirrors, entry)
		}
	}
	if err := top.Err(); err != nil {
		return nil, nil, atom.Errorf(atom.Invalid, "%w", err)
	}
	return mirrors, skipped, nil
}

func (s *Set) open(entry named, reach fetch.Reach) (*fetch.Source, error) {
	return fetch.New(fetch.Options{
		Catalog: s.options.Catalog, URL: entry.URL, Layout: entry.Layout,
		Timeout: s.options.Timeout, Retries: s.options.Retries, Within: &reach,
	})
}
