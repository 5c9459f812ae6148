// Package spelling compares names as people and the disks of macOS do: in any letter case and Unicode normal form, and
// despite a typo.
package spelling

import (
	"fmt"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/cases"
	"golang.org/x/text/unicode/norm"
)

// Fold gives the same result for texts that differ only in letter case or normal form.
func Fold(text string) string {
	if !strings.ContainsFunc(text, func(r rune) bool { return r >= utf8.RuneSelf }) {
		return strings.ToLower(text)
	}
	return norm.NFC.String(cases.Fold().String(norm.NFD.String(text)))
}

// Twin returns the first of names that is another spelling of name, or "".
func Twin(name string, names []string) string {
	folded := Fold(name)
	for _, other := range names {
		if other != name && Fold(other) == folded {
			return other
		}
	}
	return ""
}

// Contrast quotes a twin, and says how it differs from name. Two normal forms look the same, so one is shown in escapes.
func Contrast(twin, name string) string {
	if norm.NFC.String(twin) == norm.NFC.String(name) {
		return fmt.Sprintf("%+q, which differs only in its Unicode normal form (NFC or NFD)", twin)
	}
	return fmt.Sprintf("%q, which differs only in letter case", twin)
}
