package mirror

import (
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fetch"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

const (
	listLifetime = time.Hour
	listRetry    = time.Minute
)

// Memory keeps the mirrors that canonical sources name, for when those sources are down.
// A key is safe as a file name.
type Memory interface {
	LoadMirrors(key string) ([]byte, error)
	SaveMirrors(key string, data []byte) error
}

// list is what Memory keeps for one canonical source.
type list struct {
	FetchedAt time.Time   `json:"fetched_at"`
	Reach     fetch.Reach `json:"reach"`
	Mirrors   []named     `json:"mirrors"`
	// Failed says that the source was down at FetchedAt, and Mirrors are those from before.
	Failed bool `json:"failed,omitempty"`
}

// due returns when to ask for the list again. A time in the future comes from a wrong clock, and puts off nothing.
func (l list) due(now time.Time) time.Time {
	switch {
	case l.FetchedAt.After(now):
		return now
	case l.Failed:
		return l.FetchedAt.Add(listRetry)
	}
	return l.FetchedAt.Add(listLifetime)
}

func (s *Set) memoryKey(m *member) string {
	return fmt.Sprintf("%.8x", sha256.Sum256([]byte(s.options.Catalog+" "+m.Name())))
}

func (s *Set) recallMirrors() {
	if s.options.Memory == nil {
		return
	}
	for _, m := range slices.Clone(s.members) { // Nothing else runs before this is done, so it needs no lock.
		if !m.Canonical {
			continue
		}
		var kept list
		if data, err := s.options.Memory.LoadMirrors(s.memoryKey(m)); err == nil && json.Unmarshal(data, &kept) == nil {
			s.install(m, kept)
		}
	}
}

// learnMirrors is called with s.mu held, when m has just been seen to be up.
func (s *Set) learnMirrors(m *member, now time.Time) {
	if !m.Canonical || s.options.Memory == nil || now.Before(m.nextList) {
		return
	}
	m.nextList = now.Add(listRetry)
	s.background.Go(func() {
		if err := s.fetchList(m, now); err != nil {
			s.options.Logger.Warn("the source's mirror.toml was not taken up", "source", m.Name(), "cause", err)
		}
	})
}

// fetchList saves a failed try too, or every command would repeat it. The mirrors that were known then stay.
func (s *Set) fetchList(m *member, now time.Time) error {
	fresh, err := s.readList(m)
	if err != nil {
		s.mu.Lock()
		fresh = m.list
		s.mu.Unlock()
		fresh.Failed = atom.KindOf(err) == atom.Unreachable
	}
	if atom.KindOf(err) == atom.Inconclusive {
		err = nil // Hosts without the file answer so too.
	}
	fresh.FetchedAt = now.UTC()
	s.install(m, fresh)
	encoded, _ := json.Marshal(fresh) // It holds only strings, numbers and the present time.
	return errors.Join(err, s.options.Memory.SaveMirrors(s.memoryKey(m), encoded))
}

func (s *Set) readList(m *member) (list, error) {
	data, err := m.Kept(true).ReadFile(s.stopped, fileName)
	if err != nil && atom.KindOf(err) != atom.NotFound {
		return list{}, err
	}
	reach := m.Reach()
	mirrors, skipped, err := s.parseRemote(data, reach)
	for _, why := range skipped {
		s.options.Logger.Warn("mirror ignored", "source", m.Name(), "cause", why)
	}
	return list{Reach: reach, Mirrors: mirrors}, err
}

// install replaces the mirrors that by has named. Those that stay keep their health.
func (s *Set) install(by *member, l list) {
	s.mu.Lock()
	defer s.mu.Unlock()
	by.list, by.nextList = l, l.due(s.options.Now())
	before := s.members
	s.members = slices.DeleteFunc(slices.Clone(before), func(m *member) bool { return m.namedBy == by })
	for _, entry := range l.Mirrors {
		source, err := s.open(entry, l.Reach)
		sameName := func(m *member) bool { return m.Name() == source.Name() }
		if err != nil || slices.ContainsFunc(s.members, sameName) {
			continue
		}
		m := &member{Source: Source{Source: source, Priority: entry.Priority}, namedBy: by}
		if i := slices.IndexFunc(before, sameName); i >= 0 {
			m.health = before[i].health
		}
		s.members = append(s.members, m)
	}
	s.sortMembers()
}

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
