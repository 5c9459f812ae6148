package verify

import (
	"fmt"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/printable"
)

const (
	// A manifest can repeat a key's ID, and each try may hash the whole atom.
	maxTriesPerKey = 4
	// A manifest can also name any number of keys, and the result of its check stays in memory.
	maxUnknownKeys, maxKeyIDSize = 3, 80
)

// Trust is one catalog's keys and quorum rules.
type Trust struct {
	Keys  []Key
	Rules map[string]Rule // by class, or "default"
}

// Signatures is what Check found on one atom. The zero value stands for an unsigned atom.
type Signatures struct {
	Signers  []string // the IDs of the keys with a valid signature, revoked and expired ones included
	Problems []string // why the other signatures do not count; safe to print

	wholeAtom []string // those of Signers that signed the whole atom
}

// WholeAtom returns only the signatures that cover every file. If they meet the quorum by themselves,
// it does not matter which files the content hash leaves out.
func (s Signatures) WholeAtom() Signatures {
	return Signatures{Signers: s.wholeAtom, Problems: s.Problems, wholeAtom: s.wholeAtom}
}

// Check verifies the signatures on c, whose hash matched under scheme. Judge says whether they are enough.
// An error means that c could not be read.
func (t Trust) Check(c Content, scheme Scheme) (Signatures, error) {
	var found Signatures
	if len(t.Keys) == 0 || c.Manifest == nil {
		return found, nil
	}
	signed := messages{content: c, scheme: scheme}
	defer signed.release()
	for _, key := range t.Keys {
		valid, problem, err := key.check(&signed)
		switch {
		case err != nil:
			return Signatures{}, err
		case problem != "":
			found.Problems = append(found.Problems, printable.Text(problem))
		case valid != nil:
			found.Signers = append(found.Signers, key.ID)
			if valid.OverAtom {
				found.wholeAtom = append(found.wholeAtom, key.ID)
			}
		}
	}
	found.Problems = append(found.Problems, t.unknownKeys(c.Manifest.Signatures)...)
	return found, nil
}

// Signers returns the IDs of the keys with a valid signature on c, whose hash matched under scheme.
// Revoked and expired keys are among them: Quorum leaves those out.
func (t Trust) Signers(c Content, scheme Scheme) ([]string, error) {
	found, err := t.Check(c, scheme)
	return found.Signers, err
}

func (t Trust) unknownKeys(signatures []atom.Signature) (problems []string) {
	for _, signature := range signatures {
		if slices.ContainsFunc(t.Keys, func(key Key) bool { return key.ID == signature.KeyID }) {
			continue
		}
		problem := fmt.Sprintf("it is signed by the unknown key %q, which no [[trusted_key]] has as its id",
			printable.Clip(signature.KeyID, maxKeyIDSize))
		if !slices.Contains(problems, problem) {
			problems = append(problems, problem)
		}
		if len(problems) == maxUnknownKeys {
			break
		}
	}
	return problems
}

// check returns the key's valid signature, or why none of those under its ID counts, or neither if there are none.
func (k Key) check(signed *messages) (valid *atom.Signature, problem string, err error) {
	var overAtom, overHash []atom.Signature
	for _, signature := range signed.content.Manifest.Signatures {
		if signature.KeyID == k.ID && signature.OverAtom {
			overAtom = append(overAtom, signature)
		} else if signature.KeyID == k.ID {
			overHash = append(overHash, signature)
		}
	}
	switch {
	case len(overAtom)+len(overHash) == 0:
		return nil, "", nil
	case k.public == nil:
		return nil, k.ID + " has no public key", nil
	case len(overAtom) == 0 && k.WholeAtom:
		return nil, k.ID + ` signed only the content hash, but its [[trusted_key]] asks for covers = "atom"`, nil
	case len(overAtom) == 0 && !signed.hashMatches():
		return nil, k.ID + " signed the content hash, but the atom has none that matches its files", nil
	}
	valid, err = k.firstValid(overAtom, signed)
	if valid == nil && err == nil && !k.WholeAtom && signed.hashMatches() {
		valid, err = k.firstValid(overHash, signed)
	}
	if valid == nil {
		problem = "the signature of " + k.ID + " is bad: the atom changed after it was signed, or another key made it"
	}
	return valid, problem, err
}

func (k Key) firstValid(signatures []atom.Signature, signed *messages) (*atom.Signature, error) {
	algorithm := k.public.Scheme()
	signatures = slices.DeleteFunc(signatures, func(s atom.Signature) bool {
		return !strings.EqualFold(s.Algorithm, algorithm.Name())
	})
	for _, signature := range signatures[:min(len(signatures), maxTriesPerKey)] {
		value := decodeBase64(signature.Value)
		if len(value) != algorithm.SignatureSize() {
			continue
		}
		message, options, err := signed.of(signature)
		if signature.OverAtom && atom.KindOf(err) == atom.Invalid {
			continue // nobody can have signed an atom that has no statement
		} else if err != nil {
			return nil, err
		}
		if algorithm.Verify(k.public, message, value, options) {
			return &signature, nil
		}
	}
	return nil, nil
}
