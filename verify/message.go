package verify

import (
	"bytes"
	"slices"
	"sync"

	"github.com/cloudflare/circl/sign"

	"github.com/atomcache/atomcache/atom"
)

// messages makes the bytes that each kind of signature is over, when they are first needed.
type messages struct {
	content Content
	scheme  Scheme

	statement, hashed []byte
	endTurn           func()
}

// hashMatches reports whether a signature over the content hash says anything about the files.
func (m *messages) hashMatches() bool {
	return m.scheme == Asset || m.scheme == Concatenated || m.scheme == Canonical
}

func (m *messages) of(signature atom.Signature) (message []byte, options *sign.SignatureOpts, err error) {
	switch {
	case signature.OverAtom:
		if m.statement == nil {
			m.statement, err = Statement(m.content)
		}
		return m.statement, &sign.SignatureOpts{Context: StatementContext}, err
	case signature.OverHashText:
		return []byte(m.content.Manifest.ContentHash), nil, nil
	case m.content.Open == nil:
		return nil, nil, atom.Errorf(atom.Usage, "the atom's files cannot be read; set Content.Open")
	}
	if m.endTurn == nil {
		m.endTurn = takeTurn(m.content)
	}
	if m.hashed == nil {
		m.hashed, err = m.content.hashedBytes(m.scheme)
	}
	return m.hashed, nil, err
}

func (m *messages) release() {
	if m.endTurn != nil {
		m.endTurn()
	}
}

var largeCheck sync.Mutex

// takeTurn lets one large atom at a time be in memory.
func takeTurn(c Content) (done func()) {
	if slices.ContainsFunc(c.Files, func(file atom.File) bool { return file.Size*int64(len(c.Files)) > 16<<20 }) {
		largeCheck.Lock()
		return largeCheck.Unlock
	}
	return func() {}
}

// hashedBytes holds all that the content hash is over, because circl takes a message whole.
func (c Content) hashedBytes(scheme Scheme) ([]byte, error) {
	size := int64(bytes.MinRead)
	for _, file := range c.covered(scheme) {
		size += file.Size + 1
	}
	hashed := bytes.NewBuffer(make([]byte, 0, size))
	if err := c.writeHashed(hashed, scheme); err != nil {
		return nil, err
	}
	return hashed.Bytes(), nil
}
