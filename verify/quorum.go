package verify

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/atomcache/atomcache/atom"
)

// Rule says how many distinct keys of which roles must have signed.
// The zero Rule is the default, "1 of role:catalog-maintainer".
type Rule struct{ terms []term }

type term struct {
	count int
	role  string
}

var termPattern = regexp.MustCompile(`^(\d+) of (?:(\d+) of )?role: ?([a-z0-9][a-z0-9._-]*)$`)

// ParseRule reads terms joined by "+", each "N of role:R" or "N of M of role:R".
func ParseRule(text string) (Rule, error) {
	var rule Rule
	for part := range strings.SplitSeq(text, "+") {
		part = strings.Join(strings.Fields(strings.ToLower(part)), " ")
		match := termPattern.FindStringSubmatch(part)
		if match == nil {
			return Rule{}, atom.Errorf(atom.Config, `%q is no quorum term; write "N of role:R" or "N of M of role:R"`, part)
		}
		count, err := strconv.Atoi(match[1])
		pool, _ := strconv.Atoi(match[2])
		if err != nil || count < 1 || (match[2] != "" && count > pool) {
			return Rule{}, atom.Errorf(atom.Config, "in %q, N must be at least 1 and at most M", part)
		}
		rule.terms = append(rule.terms, term{count, match[3]})
	}
	return rule, nil
}

func (r Rule) effective() []term {
	if len(r.terms) == 0 {
		return []term{{1, "catalog-maintainer"}}
	}
	return r.terms
}

func (r Rule) String() string {
	var parts []string
	for _, t := range r.effective() {
		parts = append(parts, fmt.Sprintf("%d of role:%s", t.count, t.role))
	}
	return strings.Join(parts, " + ")
}

// Quorum is Judge for a list of signers, as Signers gave them. It cannot say what was wrong with other signatures.
func (t Trust) Quorum(class string, signers []string, now time.Time) error {
	found := Signatures{Signers: signers}
	if len(signers) == 0 {
		found.Problems = []string{"no trusted key has a valid signature on it"}
	}
	return t.Judge(class, found, now)
}

// Judge checks that what Check found meets the rule for class at the time now.
// A key counts once, toward one term. Its error is of the kind atom.BadSignature.
func (t Trust) Judge(class string, found Signatures, now time.Time) error {
	rule, ok := t.Rules[class]
	if !ok {
		rule = t.Rules["default"]
	}
	available := map[string]int{}
	counted := map[atom.Digest]bool{}
	var notes []string
	for _, key := range t.Keys {
		if !slices.Contains(found.Signers, key.ID) || counted[key.fingerprint] {
			continue
		}
		counted[key.fingerprint] = true
		if lapse := t.lapse(key, now); lapse != "" {
			notes = append(notes, key.ID+" is "+lapse)
			continue
		}
		notes = append(notes, key.ID+" signed as "+key.Role)
		available[key.Role]++
	}
	if notes = append(notes, found.Problems...); len(notes) == 0 {
		notes = []string{"the atom is unsigned"}
	}
	for _, term := range rule.effective() {
		if available[term.role] -= term.count; available[term.role] < 0 {
			return atom.Errorf(atom.BadSignature,
				"the signatures do not meet the quorum %q: %s; have it signed, or check [[trusted_key]]",
				rule, strings.Join(notes, "; "))
		}
	}
	return nil
}

// Refusal returns what to report for err, which refused a source's copy of an atom.
// Where a key asks for whole-atom signatures, a copy with the wrong ID, file names or bytes is not what was signed.
// So it is an atom.BadSignature, even if an earlier check was the first to see it. Any other error stays as it is.
func (t Trust) Refusal(err error) error {
	kind := atom.KindOf(err)
	altered := kind == atom.Invalid || kind == atom.HashMismatch
	if !altered || !slices.ContainsFunc(t.Keys, func(key Key) bool { return key.WholeAtom }) {
		return err
	}
	refusal := *atom.AsError(err)
	refusal.Kind, refusal.Message = atom.BadSignature, "not an atom that a trusted key signed: "+refusal.Message
	return &refusal
}

// lapse looks at every entry for the same public key, so that a second ID cannot undo a revocation.
func (t Trust) lapse(key Key, now time.Time) string {
	for _, same := range t.Keys {
		switch {
		case same.fingerprint != key.fingerprint:
		case same.Revoked:
			return "revoked"
		case !same.ExpiresAt.IsZero() && !now.Before(same.ExpiresAt):
			return "expired"
		}
	}
	return ""
}
