package verify_test

import (
	"bytes"
	"slices"
	"testing"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

func uneditedLockFile() verify.LockFile {
	files := Files{"atom.toml": "m", "docs/é.txt": "x"}.Described()
	manifest := &verify.ManifestPin{Unsigned: files[0].Digest, Undeprecated: files[1].Digest}
	manifest.Signatures = append(manifest.Signatures, files[1].Digest, files[0].Digest)
	return verify.LockFile{
		ID("c/k/a@1.0.0"): {Files: files[:1]},
		ID("c/k/b@1.0.0"): {Files: files, Commit: "0123456789012345678901234567890123456789", Manifest: manifest},
	}
}

// withBlankLine has the same meaning as data, but is left to the TOML parser.
func withBlankLine(data []byte) []byte { return slices.Concat(data, []byte("\n")) }

func TestAnUneditedLockFileIsReadWithLessWork(t *testing.T) {
	allocations := func(data []byte) float64 {
		return testing.AllocsPerRun(3, func() { Must(verify.ParseLockFile("atoms.lock", data)) })
	}
	data := uneditedLockFile().Encode()
	Equal(t, "the pins", Must(verify.ParseLockFile("atoms.lock", data)), uneditedLockFile())
	Equal(t, "under half the allocations", 2*allocations(data) < allocations(withBlankLine(data)), true)
}

func FuzzAnUneditedLockFileMeansWhatItsTOMLMeans(f *testing.F) {
	valid := uneditedLockFile().Encode()
	f.Add(valid)
	f.Add(verify.LockFile{}.Encode())
	f.Add(bytes.Replace(valid, []byte("size = 1"), []byte("size = 2"), 1))
	unsorted := Files{"atom.toml": "m", "b": ""}.Described()
	slices.Reverse(unsorted)
	for _, files := range []verify.Pin{
		nil, unsorted, Files{"no-manifest": ""}.Described(), Files{"atom.toml": "", "../up": ""}.Described(),
		Files{"atom.toml": "", `a"b`: ""}.Described(), {unsorted[1], unsorted[1]},
	} {
		f.Add(verify.Lock{ID("c/k/a@1.0.0"): files}.Encode())
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		if !bytes.HasSuffix(data, []byte("\n")) {
			data = withBlankLine(data)
		}
		got, err := verify.ParseLockFile("atoms.lock", data)
		want, wantErr := verify.ParseLockFile("atoms.lock", withBlankLine(data))
		if bytes.HasPrefix(data, []byte("# Written")) { // A byte more would break UTF-16.
			Equal(t, "refused", err != nil, wantErr != nil)
			Equal(t, "the pins", got, want)
		}
	})
}
