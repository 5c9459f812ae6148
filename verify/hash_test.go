package verify_test

import (
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

func TestHashingContentWithZeroFieldsIsAnError(t *testing.T) {
	assets := Files{"a": "1", "b": "2"}
	bare := verify.Content{Files: assets.Described()}
	_, err := verify.Sum(bare, verify.Concatenated)
	Refused(t, err, atom.Usage, "no Open")
	Equal(t, "without a manifest, no file is the asset", verify.Uncovered(bare, verify.Asset), []string{"a", "b"})
	_, err = verify.Hash(bare)
	Equal(t, "refused without a manifest", err != nil, true)
	bare.Manifest = &atom.Manifest{ContentHash: assets.Hash()}
	_, err = verify.Hash(bare)
	Refused(t, err, atom.Usage, "no Open")
}
