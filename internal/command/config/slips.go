package config

import (
	"slices"
	"strings"

	"github.com/atomcache/atomcache/internal/text/tomlfile"
	"github.com/atomcache/atomcache/verify"
)

// ownTables are the top-level tables that this program reads, apart from those about trust.
var ownTables = []string{"cache", "network", "source", "mirror", "output", "keys", "catalog"}

const (
	writeKey    = "would be ignored, and signatures left unchecked; write each key under its own [[trusted_key]]"
	writeQuorum = "would be ignored, and a weaker rule applied; write the rules under [quorum.<catalog>]"
)

// refuseMisplacedTrust finds keys and rules that readTrust would not see. Other tools share the file, so their
// tables are refused only if they are named almost as ours are, or hold what can only be a key or a rule of ours.
func refuseMisplacedTrust(top tomlfile.Table) {
	var catalogs []string
	for _, table := range top.Lenient().Tables("trusted_key") {
		catalogs = append(catalogs, table.String("catalog"))
	}
	seen := map[string]bool{}
	for _, name := range top.Keys() {
		lower := strings.ToLower(name)
		if lower != "trusted_key" && lower != "quorum" {
			refuseTrustIn(top, name, true, catalogs)
		} else if seen[lower] {
			top.Fail(name, "is also written in another letter case, and only one would be read; spell both alike")
		}
		seen[lower] = true
	}
}

// refuseTrustIn looks at one key of table, and at all that is below it.
func refuseTrustIn(table tomlfile.Table, name string, ours bool, catalogs []string) {
	if advice := trustAdvice(table, name); ours && advice != "" {
		table.Fail(name, advice)
	}
	for _, below := range table.Below(name) {
		hasKey := below.Has("public_key") || below.Has("public_key_file")
		if hasKey && below.Has("catalog") && below.Has("role") {
			table.Fail(name, writeKey)
		}
		for _, key := range below.Keys() {
			if slices.Contains(catalogs, strings.ToLower(name)) && isRule(below, key) {
				table.Fail(name, writeQuorum)
			}
			refuseTrustIn(below, key, ours && slices.Contains(ownTables, strings.ToLower(name)), catalogs)
		}
	}
}

// trustAdvice says where a key belongs, if it has to do with trust.
func trustAdvice(table tomlfile.Table, name string) string {
	switch {
	case resembles(name, "trusted_key"), resembles(name, "trust_key"):
		return writeKey
	case resembles(name, "quorum"), resembles(name, "quorum_rule"), isRule(table, name):
		return writeQuorum
	case slices.Contains([]string{"public_key", "public_key_file", "revoked", "expires_at", "covers"}, strings.ToLower(name)):
		return "is in the wrong table, and would be ignored; move it to its [[trusted_key]]"
	}
	return ""
}

func isRule(table tomlfile.Table, key string) bool {
	_, err := verify.ParseRule(table.Lenient().String(key))
	return err == nil
}

// resembles allows any letter case, other separators, a plural, and one letter added, lost, changed or swapped.
func resembles(name, want string) bool {
	plain := strings.NewReplacer("_", "", "-", "", " ", "", ".", "")
	name, want = plain.Replace(strings.ToLower(name)), plain.Replace(want)
	return oneEditApart(name, want) || oneEditApart(name, want+"s")
}

func oneEditApart(a, b string) bool {
	for a != "" && b != "" && a[0] == b[0] {
		a, b = a[1:], b[1:]
	}
	for a != "" && b != "" && a[len(a)-1] == b[len(b)-1] {
		a, b = a[:len(a)-1], b[:len(b)-1]
	}
	swapped := len(a) == 2 && len(b) == 2 && a[0] == b[1] && a[1] == b[0]
	return swapped || (len(a) <= 1 && len(b) <= 1)
}

// refuseTrustInMirrors keeps a key from being written where only mirrors are read.
func refuseTrustInMirrors(file tomlfile.Table) {
	for _, name := range file.Keys() {
		if resembles(name, "trusted_key") || resembles(name, "quorum") {
			file.Fail(name, "would be ignored in this file; move it to the config")
		}
	}
}
