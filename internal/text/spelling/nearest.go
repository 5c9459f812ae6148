package spelling

import (
	"strings"

	"github.com/agnivade/levenshtein"
)

// These are what it costs to have mistyped a letter, and to have named the right slug in the wrong class.
const perEdit, otherClass, tooFar = 2, 3, 12

// Nearest returns the name that typed is nearly right for, or "". Both are paths of up to three parts, without
// versions, and the result has as many parts as typed. Of names that are as near, the first wins.
func Nearest(typed string, names []string) (nearest string) {
	parts, least := strings.Split(strings.ToLower(typed), "/"), tooFar
	for _, name := range names {
		if others := strings.Split(name, "/"); len(others) >= len(parts) {
			if cost, near := distance(parts, others); near && cost < least {
				nearest, least = strings.Join(others[:len(parts)], "/"), cost
			}
		}
	}
	return nearest
}

func distance(typed, meant []string) (cost int, near bool) {
	for i, part := range typed {
		allowed := min(len(part)/2, 2)
		edits := allowed + 1
		if len(part) <= len(meant[i])+allowed { // What was typed may be of any length.
			edits = levenshtein.ComputeDistance(part, meant[i])
		}
		if edits <= allowed {
			cost += perEdit * edits
		} else if i == 1 && len(typed) == 3 && typed[2] == meant[2] {
			cost += otherClass
		} else {
			return 0, false
		}
	}
	return cost, true
}
