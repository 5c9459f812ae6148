package config

import (
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"strings"
	"testing"
	"time"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
	"github.com/atomcache/atomcache/verify"
)

const (
	catSource = "[[source]]\ncatalog = 'cat'\nurl = 'folder'\n"
	catRule   = "default = '2 of role:editor'\n"
)

var (
	catSigner = NewSigner("k", "ML-DSA-44")
	catKey    = catSigner.Config("cat", "editor")
)

func TestAMistypedTrustTableStopsEverything(t *testing.T) {
	mistakes := map[string]string{
		catKey + "revoke = true":                                  "key trusted_key.revoke: unknown key",
		catKey + "revoked = false\nRevoked = true":                "given twice",
		catKey + "covers = 'atoms'":                               `must be "atom" or`,
		catKey + "public_key_file = 'k.pem'":                      "keep one",
		catKey + catRule:                                          "key trusted_key.default: unknown key",
		catKey + "[trusted_key.quorum]\n" + catRule:               "key trusted_key.quorum: unknown key",
		catKey + "[cache]\nrevoked = true":                        "key cache.revoked: is in the wrong table",
		catKey + catSource + "expires_at = 2020-01-01":            "key source.expires_at: is in the wrong table",
		catKey + strings.Replace(catKey, "trusted", "Trusted", 1): "another letter case",
		catKey + "[quorum]\n" + catRule:                           "[quorum.<catalog>]",
		catKey + "[[quorum]]\n" + catRule:                         "must be a table",
		catKey + "[quorum.cat]\ndefalut = '2 of role:editor'":     `must be "default" or`,
		catKey + "[quorum.cat]\n[quorum.Cat]\n" + catRule:         "given twice",
		catKey + "[quorum.cta]\n" + catRule:                       "no [[trusted_key]]",
		"[quorum.cat]\n" + catRule:                                "no [[trusted_key]]",
		"public_key = 'x'":                                        "key source.public_key: is in the wrong table",
		"[trusted_keys]":                                          "[[trusted_key]]",
		catSigner.Config("cta", "editor"):                         "there is no catalog cta",
	}
	for _, header := range []string{
		"[[trusted_keys]]", "[[trusted-key]]", "[[TrustedKey]]", "[[trustd_key]]", "[[trusted_kye]]", "[trusted_key]",
		"[[trusted.key]]", "[[trust]]", "[[keys]]", "[[cache.trusted_key]]", "[[source.trusted_key]]", "[[a.b.c]]",
	} {
		mistakes[strings.Replace(catKey, "[[trusted_key]]", header, 1)] = "[[trusted_key]]"
	}
	for _, header := range []string{"quorums.cat", "qourum.cat", "quorom.cat", "quorum_rules.cat", "cache.quorum.cat", "rules.cat"} {
		mistakes[catKey+"["+header+"]\n"+catRule] = "[quorum.<catalog>]"
	}
	for text, want := range mistakes {
		_, err := load(t, Files{"config.toml": catSource + text})
		Refused(t, err, atom.Config, "config.toml: line ", want)
	}
	_, err := load(t, Files{"config.toml": catSource, "mirror.toml": catKey})
	Refused(t, err, atom.Config, "mirror.toml: line 1", "move it to the config")
}

func TestOtherToolsTablesAreNoTrustMistakes(t *testing.T) {
	for _, text := range []string{
		"[quota]\nmax = 1", "[forum]", "[[trusted_hosts]]\nname = 'a'", "[trusted_ca]", "[trust]\nlevel = 1",
		"[raft]\nquorum = 3", "[ssh]\npublic_key = 'x'\nrevoked = true\n[[ssh.trusted_keys]]\nid = 'a'",
		"[signing.quorum_rules]\n" + catRule, "[keys]\ndefault_backend = 'vault'\ncommand = 1",
	} {
		c, err := load(t, Files{"config.toml": catSource + catKey + text})
		Check(t, err)
		Equal(t, text, c.Warnings, nil)
	}
}

func TestACatalogExistsByASourceAMirrorOrAFolder(t *testing.T) {
	for _, files := range []Files{
		{"config.toml": catSource + catKey},
		{"config.toml": catKey, "mirror.toml": strings.Replace(catSource, "source", "mirror", 1)},
		{"config.toml": catKey, "cache/cat/kind/a@1.0.0/atom.toml": ""},
	} {
		Equal(t, "keys", len(Must(load(t, files)).Trust["cat"].Keys), 1)
	}
}

func TestEveryFormOfAPublicKeyIsTheSameKey(t *testing.T) {
	// RFC 9881 puts these bytes before a raw ML-DSA-44 key.
	prefix := Must(hex.DecodeString("30820532300b06096086480165030403110382052100"))
	der := append(prefix, Must(base64.StdEncoding.DecodeString(catSigner.PublicKey))...)
	armored := string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: der}))
	head := catSource + "[[trusted_key]]\ncatalog = 'cat'\nid = 'k'\nrole = 'editor'\n"
	inFile := func(content string) Files { return Files{"config.toml": head + "public_key_file = 'k'", "k": content} }
	forms := []Files{
		{"config.toml": head + "public_key = '''\n  " + strings.ReplaceAll(armored, "\n", "\n  ") + "'''"},
		{"config.toml": head + "public_key = '" + base64.StdEncoding.EncodeToString(der) + "'"},
		inFile(string(der)), inFile("Our key\n" + armored),
	}
	for _, text := range Saved(armored) {
		forms = append(forms, inFile(text))
	}
	raw := Must(verify.NewKey("raw", "editor", "ml-dsa-44", catSigner.PublicKey))
	raw.Revoked = true
	for _, files := range forms {
		trust := Must(load(t, files)).Trust["cat"]
		trust.Keys = append(trust.Keys, raw)
		Refused(t, trust.Quorum("kind", []string{"k"}, time.Time{}), atom.BadSignature, "k is revoked")
	}

	ed25519 := "MCowBQYDK2VwAyEA" + strings.Repeat("A", 43) + "="
	for want, files := range map[string]Files{
		"no such file":           inFile("").Without("k"),
		"is a PRIVATE KEY":       inFile(strings.ReplaceAll(armored, "PUBLIC", "PRIVATE")),
		"several PEM blocks":     inFile(armored + armored),
		"another algorithm":      inFile(ed25519),
		"this is an ML-DSA-44 k": inFile(armored).With("config.toml", head+"algorithm = 'ml-dsa-65'\npublic_key_file = 'k'"),
	} {
		_, err := load(t, files)
		Refused(t, err, atom.Config, "key trusted_key.public_key_file", want)
	}
}

func TestKeysAreReadApartFromTheRest(t *testing.T) {
	keysOf := func(text string) (Keys, error) {
		_, _ = load(t, Files{"config.toml": catKey + "[keys]\n" + text})
		return LoadKeys(Flags{})
	}
	keys := Must(keysOf("default_key = 'k'\ndefault_backend = 'vault'\ncommand = 'cat k'"))
	Equal(t, "keys", keys, Keys{"k", home(".atoms/keys"), []string{"/bin/sh", "-c", "cat k"}, home(".atoms")})
	Equal(t, "words", Must(keysOf("command = ['cat', 'a b']")).Command, []string{"cat", "a b"})
	_, err := keysOf("default-key = 'k'")
	Refused(t, err, atom.Config, "write default_key")
}
