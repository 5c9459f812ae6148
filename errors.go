package atomcache

import (
	"errors"
	"io/fs"

	"github.com/atomcache/atomcache/atom"
)

// refusal makes an *atom.Error match the errors of package fs, as the mount's errnos would.
type refusal struct{ cause *atom.Error }

// pathError returns nil for a nil err.
func pathError(op, name string, err error) error {
	if err == nil {
		return nil
	}
	return &fs.PathError{Op: op, Path: name, Err: refusal{atom.AsError(err)}}
}

func (r refusal) Error() string { return r.cause.Error() }

// Is goes by the kind of error. The causes beneath it would mislead: a source's folder that
// is missing is an outage, and a cached file that is missing is damage.
func (r refusal) Is(target error) bool {
	switch target {
	case fs.ErrNotExist:
		return r.cause.Kind == atom.NotFound
	case fs.ErrPermission:
		return r.cause.Kind == atom.Withdrawn || r.cause.Kind == atom.NotPinned || r.cause.Kind == atom.Denied
	}
	return errors.Is(r.cause, target)
}

func (r refusal) As(target any) bool { return errors.As(r.cause, target) }
