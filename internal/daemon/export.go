package daemon

import (
	"bufio"
	"context"
	"crypto/subtle"
	"encoding/json"
	"errors"
	"io"
	"time"

	"golang.org/x/sys/unix"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/fusefs"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/control"
	"github.com/atomcache/atomcache/internal/ops"
)

// ErrCannotExport says that a root is no mount, or that its server is of the first release or out of reach.
var ErrCannotExport = errors.New("the root has no server that exports atoms")

// Exported describes the atom of an export.
type Exported struct {
	Permanent   bool      `json:"permanent"`
	ValidatedAt time.Time `json:"validated_at"`
}

// exportHeader is the first line of the answer to ops.Export. It has a report of a failure, or else a zip file follows.
type exportHeader struct {
	control.Message
	Exported
}

const maxExportHeader = 64 << 10

// Export asks the mount at root for an atom as it has it, and copies up to limit bytes of it, for cache.OpenZip.
// Reading it by path could make the mount fetch, replace or remove it.
// After an error of the kind atom.Unreachable it is worth trying again: the server was busy, or was being replaced.
func Export(ctx context.Context, root string, id atom.ID, to io.Writer, limit int64) (Exported, error) {
	secret := make([]byte, 64)
	size, err := unix.Getxattr(root, fusefs.SecretAttribute, secret)
	if err != nil {
		return Exported{}, ErrCannotExport
	}
	answer, err := control.Send(ctx, ops.Request{Op: ops.Export, Root: root, Names: []string{id.String()}, Secret: string(secret[:size])})
	if errors.Is(err, control.ErrNoServer) {
		return Exported{}, ErrCannotExport
	} else if err != nil {
		return Exported{}, atom.Errorf(atom.Unreachable, "the mount gave no answer: %w", err)
	}
	defer func() { _ = answer.Close() }()
	return readExport(answer, to, limit)
}

func readExport(answer io.Reader, to io.Writer, limit int64) (Exported, error) {
	var header exportHeader
	buffered := bufio.NewReaderSize(answer, maxExportHeader)
	line, err := buffered.ReadSlice('\n')
	if err == nil {
		err = json.Unmarshal(line, &header)
	}
	if err == nil && header.Report != nil && len(header.Report.Errors) > 0 {
		return Exported{}, exportRefusal(header.Report.Errors[0])
	} else if err == nil {
		_, err = io.Copy(to, io.LimitReader(buffered, limit))
	}
	if _, fromWriter := errors.AsType[*atom.Error](err); err != nil && !fromWriter {
		err = atom.Errorf(atom.Unreachable, "the mount's answer was cut short: %w", err)
	}
	return header.Exported, err
}

// exportRefusal keeps what is wrong with the mount's copy, or with its rules, from passing for a fact about the atom.
func exportRefusal(problem ops.Problem) error {
	kind := atom.Inconclusive
	switch problem.Code {
	case atom.NotFound:
		kind = atom.NotFound
	case atom.Denied:
		kind = atom.Unreachable
	default:
	}
	return atom.Errorf(kind, "the mount answered: %s", problem.Message)
}

func (s *server) sendExport(c *conversation, req ops.Request) {
	entry, err := s.findExport(req)
	if err != nil {
		c.report(ops.Failure(err))
		return
	}
	defer entry.Release()
	header := exportHeader{Exported: Exported{Permanent: entry.Permanent(), ValidatedAt: entry.ValidatedAt()}}
	if json.NewEncoder(c).Encode(header) == nil {
		_ = entry.WriteZip(c) // The client can tell, since it gets no whole zip file.
	}
}

// findExport wants the mount's secret, since the socket is also open to users who cannot reach the mount's folder.
func (s *server) findExport(req ops.Request) (*cache.Entry, error) {
	if len(req.Names) != 1 || s.secret == "" || subtle.ConstantTimeCompare([]byte(req.Secret), []byte(s.secret)) != 1 {
		return nil, atom.Errorf(atom.Denied, "an export needs one atom's ID, and the secret of the server that is running now")
	}
	id, err := atom.ParseID(req.Names[0])
	if err != nil {
		return nil, err
	}
	return s.source.Cache.Peek(id)
}
