package atom

import (
	"slices"
	"strings"
)

// Lifecycle is an atom's stage of life.
type Lifecycle string

// The lifecycles. A manifest that gives any other is refused.
const (
	Draft      Lifecycle = "draft"
	Published  Lifecycle = "published"
	Adopted    Lifecycle = "adopted"
	Deprecated Lifecycle = "deprecated"
	Historic   Lifecycle = "historic"
	Retired    Lifecycle = "retired"
)

// ParseLifecycle reads a lifecycle in any letter case. Its error is of the kind Usage.
func ParseLifecycle(text string) (Lifecycle, error) {
	lifecycle := Lifecycle(strings.ToLower(strings.TrimSpace(text)))
	if !slices.Contains([]Lifecycle{Draft, Published, Adopted, Deprecated, Historic, Retired}, lifecycle) {
		return "", Errorf(Usage,
			"unknown lifecycle %q; use draft, published, adopted, deprecated, historic or retired", text)
	}
	return lifecycle, nil
}

// ManifestLifecycle reads the lifecycle that a manifest gives. It also knows "stable", which some class
// specs prescribe: that is Published if the manifest has a content hash, and otherwise Draft.
func ManifestLifecycle(text string, hashed bool) (Lifecycle, error) {
	if !strings.EqualFold(strings.TrimSpace(text), "stable") {
		return ParseLifecycle(text)
	}
	if hashed {
		return Published, nil
	}
	return Draft, nil
}

// Released reports whether atoms at this stage must have a hash and never change.
func (l Lifecycle) Released() bool { return l == Published || l == Adopted }

// Superseded reports whether atoms at this stage are served with a warning.
func (l Lifecycle) Superseded() bool { return l == Deprecated || l == Historic }
