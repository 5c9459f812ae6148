package fetch

import (
	"cmp"
	"context"
	"encoding/base64"
	"io"
	"slices"

	"github.com/atomcache/atomcache/atom"
)

const maxWitnesses = 8

func (w *webOrigin) hasCredential() bool { return w.options.Token != nil || w.user != nil }

// authorization returns the value of the Authorization header, or "" if there is no credential.
func (w *webOrigin) authorization() (string, error) {
	if w.options.Token != nil {
		token, err := w.options.Token()
		if err != nil {
			return "", atom.Errorf(atom.Config, "%w", err)
		}
		return "Bearer " + token, nil
	}
	if w.user != nil {
		password, _ := w.user.Password()
		return basicAuthorization(w.user.Username(), password), nil
	}
	return "", nil
}

func basicAuthorization(user, password string) string {
	return "Basic " + base64.StdEncoding.EncodeToString([]byte(user+":"+password))
}

// confirmAbsence passes a "not found" on, unless an outage could look the same: a folder may be
// an unmounted share, and GitHub answers a bad token with 404 for everything.
func (s *Source) confirmAbsence(ctx context.Context, req Request, notFound error) error {
	if folder, local := s.origin.(folderOrigin); local {
		err := folder.checkNotEmpty(ctx)
		if Doubtful(err) && req.Previous == nil { // Nothing shows that the folder ever held the atom.
			return atom.Errorf(atom.NotFound, "%w", err)
		}
		return cmp.Or(err, notFound)
	}
	switch {
	case !s.server().hasCredential():
		return notFound
	case req.Previous == nil:
		return atom.Errorf(atom.NotFound, "%w (some hosts also say that for a wrong or expired credential)", notFound)
	case s.givesAnything(ctx, req):
		return notFound
	}
	return atom.Errorf(atom.Inconclusive,
		"%w, and the source gives nothing else either; its credential (token or password) may have expired", notFound)
}

// givesAnything looks for proof that the credential still works.
func (s *Source) givesAnything(ctx context.Context, req Request) bool {
	var witnesses []atom.ID
	if req.Witnesses != nil {
		witnesses = slices.DeleteFunc(slices.Clone(req.Witnesses()), func(id atom.ID) bool { return id == req.ID })
	}
	for _, id := range witnesses[:min(len(witnesses), maxWitnesses)] {
		switch _, err := s.Manifest(ctx, id); atom.KindOf(err) {
		case "", atom.Withdrawn:
			return true
		case atom.Unreachable:
			return false
		}
	}
	return slices.ContainsFunc(append(s.indexPaths(), mirrorsPath), func(name string) bool {
		ignore := func(io.Reader) error { return nil }
		r, err := s.origin.get(ctx, query{path: name, noCache: true, maxSize: maxIndexSize}, ignore)
		return err == nil && !r.markup && !r.webPage
	})
}
