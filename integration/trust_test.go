//go:build linux

package integration

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

var alice, bob = NewSigner("key-a", "ML-DSA-65"), NewSigner("key-b", "ML-DSA-87")

func twoMaintainers() string {
	return alice.Config(catalog, "catalog-maintainer") + bob.Config(catalog, "catalog-maintainer") +
		"[quorum." + catalog + "]\nkind = '2 of role:catalog-maintainer'"
}

func TestAMirrorCannotReplaceASignedAtom(t *testing.T) {
	plain, evil := Simple(id, atom.Published, "good"), Simple(id, atom.Published, "evil")
	signed := bob.SignHash(alice.SignBytes(plain))
	for name, forged := range map[string]Files{
		"new content and hash": evil.With(atom.ManifestName, strings.Replace(signed[atom.ManifestName], plain.Hash(), evil.Hash(), 1)),
		"called a draft":       Simple(id, atom.Draft, "evil"),
		"hash removed":         evil.With(atom.ManifestName, strings.NewReplacer(plain.Hash(), "", "published", "draft").Replace(signed[atom.ManifestName])),
		"signatures stripped":  evil,
		"one key repeated":     alice.SignHash(alice.SignHash(alice.SignBytes(evil))),
	} {
		t.Run(name, func(t *testing.T) {
			w, liar, honest := newWorld(t), NewOrigin(t), NewOrigin(t)
			w.configure(noRetries, sourceAt(refusingURL(t)), mirrorAt(liar.URL, 1), mirrorAt(honest.URL, 2), twoMaintainers())
			liar.Publish(id, forged)
			Contains(t, w.expect(5, "cache", "fetch", id).stderr, "2 of role:catalog-maintainer")
			w.mount()
			w.wantErrno(id, syscall.EIO)
			w.wantNothingStored()
			w.want(id, honest.Publish(id, signed))
			Contains(t, w.expect(0, "cache", "inspect", id).stdout, "quorum met; signed by key-a, key-b")
		})
	}
}

func TestOnlyACanonicalDraftMayBeUnsigned(t *testing.T) {
	w := newWorld(t, twoMaintainers())
	w.mount()
	w.want(id, w.publish(id, atom.Draft, "x"))
	w.publish(numbered(1), atom.Published, "x")
	w.origin.Publish(numbered(2), alice.SignBytes(Simple(numbered(2), atom.Draft, "x")))
	w.expect(5, "cache", "fetch", numbered(1))
	w.expect(5, "cache", "fetch", numbered(2))
}

func TestRevocationReachesCachedAtoms(t *testing.T) {
	key := alice.Config(catalog, "catalog-maintainer")
	w := newWorld(t, key)
	w.origin.Publish(id, alice.SignBytes(Simple(id, atom.Published, "x")))
	w.expect(0, "cache", "fetch", id)
	w.configure(sourceAt(w.origin.URL), key+"revoked = true", bob.Config(catalog, "catalog-maintainer"))
	w.mount()
	w.wantErrno(id, syscall.EIO)
	Contains(t, w.expect(5, "cache", "verify").output(), "key-a is revoked", id+"  signature\n")
	w.want(id, w.origin.Publish(id, bob.SignBytes(Simple(id, atom.Published, "x"))))
}

func TestAMirrorCannotReplaceAPublishedOrPinnedAtom(t *testing.T) {
	for name, forged := range map[string]Files{
		"new content and hash": Simple(id, atom.Published, "evil"),
		"called a draft":       Simple(id, atom.Draft, "good"),
		"one more file":        Atom(id, atom.Published, Files{"a.txt": "good", "b.txt": "evil"}),
	} {
		t.Run(name, func(t *testing.T) {
			w, liar := newWorld(t), NewOrigin(t)
			w.publish(id, atom.Published, "good")
			w.sh("atoms cache lock " + id + " > atoms.lock")
			w.configure(noRetries, sourceAt(refusingURL(t)), mirrorAt(liar.URL, 1))
			liar.Publish(id, forged)
			Check(t, os.RemoveAll(w.path(id)))
			w.mount()
			w.wantErrno(id, syscall.EIO)
			Contains(t, w.expect(1, "cache", "fetch", id).stderr, "not the content that was published")
			w.expect(0, "cache", "purge", id)
			w.unmount()

			w.mount("--lock", "atoms.lock")
			w.wantErrno(id, syscall.EIO)
			Contains(t, w.expect(1, "cache", "fetch", "--lock", "atoms.lock").stderr, "differs", "atoms update")
			w.wantNothingStored()
		})
	}
}

func TestAPathFromALockedFetchGivesThePinThroughAnUnlockedMount(t *testing.T) {
	w := newWorld(t, alwaysExpired)
	w.publish(id, atom.Draft, "pinned")
	w.mount()
	w.sh("atoms cache lock " + id + " > atoms.lock")
	newer := w.publish(id, atom.Draft, "newer")
	Equal(t, "read", w.sh(`cat "$(atoms cache fetch --lock atoms.lock)/a.txt"`), "pinned")
	w.expect(0, "cache", "fetch", id)
	w.want(id, newer)
}

func TestALockedMountGivesThosePinsAndNothingElse(t *testing.T) {
	w, archive := newWorld(t), NewOrigin(t)
	w.configure(sourceAt(w.origin.URL), mirrorAt(archive.URL, 1))
	pinned := archive.Publish(id, w.publish(id, atom.Draft, "pinned"))
	w.sh("atoms cache lock " + id + " > atoms.lock")
	w.publish(id, atom.Draft, "newer")
	w.publish(numbered(1), atom.Published, "x")
	w.expect(0, "cache", "fetch", "--refresh", id, numbered(1))

	w.mount("--lock", "atoms.lock")
	w.want(id, pinned)
	w.wantErrno(numbered(1), syscall.EACCES)
	Equal(t, "listed", w.list(catalog+"/kind"), []string{"slug@1.0.0"})
	Files{"other.lock": "format = 1"}.Write(t, w.home)
	Contains(t, w.expect(4, "mount", "--lock", "other.lock").stderr, "not under this lock file")
	w.unmount()

	w.age(2 * time.Hour)
	asked := w.origin.Count(id)
	w.mount("--lock", "atoms.lock")
	w.want(id, pinned)
	Equal(t, "requests for a pinned draft", w.origin.Count(id), asked)
}

func TestCheckNamesTheKeyThatAPinIsRefusedFor(t *testing.T) {
	key := alice.Config(catalog, "catalog-maintainer")
	w := newWorld(t, key)
	w.origin.Publish(id, alice.SignBytes(Simple(id, atom.Published, "x")))
	w.expect(0, "add", id)
	w.configure(sourceAt(w.origin.URL), key+"revoked = true", bob.Config(catalog, "catalog-maintainer"))
	findings := w.expect(1, "check").stdout
	Contains(t, findings, "unavailable", "key-a is revoked")
	Equal(t, "it is called changed", strings.Contains(findings, "changed"), false)
}

func TestFetchWithALockFileLeavesNoCopyThatLacksASignature(t *testing.T) {
	w := newWorld(t, alice.Config(catalog, "catalog-maintainer"))
	signedOnce := w.origin.Publish(id, alice.SignHash(Simple(id, atom.Published, "x")))
	w.expect(0, "add", id)
	w.configure(sourceAt(w.origin.URL), twoMaintainers())
	signedTwice := w.origin.Publish(id, bob.SignHash(signedOnce))
	w.forJobs().check(0, w.job("cat "+w.path(id, "a.txt"), "--lock", "atoms.lock"))
	w.expect(0, "cache", "fetch", "--lock", "atoms.lock")
	w.want(id, signedTwice)
}

func TestCheckCallsADraftChangedThatIsNowPublishedAndSigned(t *testing.T) {
	w := newWorld(t, alice.Config(catalog, "catalog-maintainer"))
	backup := NewOrigin(t)
	backup.Publish(id, w.publish(id, atom.Draft, "draft"))
	w.expect(0, "add", id)
	w.configure(sourceAt(w.origin.URL), mirrorAt(backup.URL, 1), alice.Config(catalog, "catalog-maintainer"))
	w.origin.Publish(id, alice.SignBytes(Simple(id, atom.Published, "published")))
	Contains(t, w.expect(1, "check").stdout, "changed", "unavailable", "unsigned")
}
