package atom_test

import (
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestAStableManifestIsPublishedOnceItHasAHash(t *testing.T) {
	for want, files := range map[atom.Lifecycle]Files{
		atom.Published: Simple("c/k/s@1.0.0", "stable", "x"),
		atom.Draft:     Unhashed("c/k/s@1.0.0", "Stable", nil, `content_hash = " "`),
	} {
		Equal(t, "lifecycle", Must(atom.ParseManifest([]byte(files[atom.ManifestName]))).Lifecycle, want)
	}
}
