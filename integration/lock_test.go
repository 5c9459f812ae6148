//go:build linux

package integration

import (
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/atomtest"
)

func TestALockFileWorksOnAFreshMachineOrComesWithAWarning(t *testing.T) {
	mountedAndNot(t, func(t *testing.T, w *world) {
		const warning = "pinned as it is cached"
		onAFreshMachine := func(code int) { w.expect(code, "--cache-dir", t.TempDir(), "cache", "fetch", "--lock", "atoms.lock") }
		w.publish(id, atom.Draft, "old")
		w.publish(numbered(1), atom.Published, "x")
		w.expect(0, "cache", "fetch", id, numbered(1))
		w.publish(id, atom.Draft, "new")
		w.publish(numbered(1), atom.Deprecated, "x")

		Contains(t, w.expect(0, "cache", "lock", "-o", "atoms.lock").stderr, id+": "+warning, "other content now")
		onAFreshMachine(1)
		Equal(t, "warnings", w.expect(0, "cache", "lock", "-q", "-o", "atoms.lock", id, numbered(1)).stderr, "")
		onAFreshMachine(0)
		w.origin.Break(Down)
		Contains(t, w.expect(0, "cache", "lock", id).stderr, warning, "503")
	}, noRetries)
}
