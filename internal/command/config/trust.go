package config

import (
	"crypto/sha256"
	"encoding/base64"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
	"github.com/atomcache/atomcache/verify"
)

// keyFields are all the keys that a [[trusted_key]] may have.
var keyFields = []string{
	"catalog", "id", "role", "algorithm", "public_key", "public_key_file", "covers", "revoked", "expires_at",
}

// readTrust stops at every mistake, because one that was passed over would leave atoms unchecked.
func (c *Config) readTrust(top tomlfile.Table, dir string) {
	c.Trust = map[string]verify.Trust{}
	for _, table := range top.Tables("trusted_key") {
		c.addKey(table, dir)
	}
	quorum := top.Table("quorum")
	for _, written := range quorum.Keys() {
		catalog := strings.ToLower(written)
		trust := c.Trust[catalog]
		if trust.Rules != nil {
			quorum.Fail(written, "is given twice, in different letter case; keep one")
		}
		if !quorum.Lenient().IsTable(written) {
			quorum.Fail(written, "is in no catalog's table; write the rules under [quorum.<catalog>]")
		}
		if trust.Rules = readRules(quorum.Table(written)); len(trust.Keys) == 0 {
			quorum.Fail(written, "the catalog has no [[trusted_key]], so nothing would be checked; add one, or correct the name")
		}
		c.Trust[catalog] = trust
	}
}

func (c *Config) addKey(table tomlfile.Table, dir string) {
	seen := map[string]bool{}
	for _, name := range table.Keys() {
		field := strings.ToLower(name)
		if !slices.Contains(keyFields, field) {
			table.Fail(name, "unknown key; a trusted key may have "+strings.Join(keyFields, ", "))
		} else if seen[field] {
			table.Fail(name, "is given twice, in different letter case; keep one")
		}
		seen[field] = true
	}
	catalog := catalogName(table)
	key := c.readKey(table, dir)
	key.Revoked, key.ExpiresAt = table.Bool("revoked"), table.Time("expires_at")
	covers := strings.ToLower(table.String("covers"))
	if table.Has("covers") && covers != "atom" && covers != "content_hash" {
		table.Fail("covers", `must be "atom" or "content_hash"`)
	}
	key.WholeAtom = covers == "atom"

	trust := c.Trust[catalog]
	if slices.ContainsFunc(trust.Keys, func(other verify.Key) bool { return other.ID == key.ID }) {
		table.Fail("id", "is given twice for this catalog; keep one entry")
	}
	trust.Keys = append(trust.Keys, key)
	c.Trust[catalog] = trust
}

func (c *Config) readKey(table tomlfile.Table, dir string) verify.Key {
	field := "public_key"
	if table.Has("public_key_file") {
		field = "public_key_file"
		if table.Has("public_key") {
			table.Fail(field, "cannot go with public_key; keep one")
		}
	}
	for _, name := range []string{"id", "role", field} {
		if table.String(name) == "" {
			table.Fail(name, "is missing; a trusted key needs catalog, id, role, and public_key or public_key_file")
		}
	}
	text := table.String("public_key")
	if field == "public_key_file" {
		var err error
		if text, err = readKeyFile(pathOf(table, field, dir)); err != nil {
			table.Fail(field, err.Error())
		}
		// A mount that read another key from this file has another config.
		c.Digest = sha256.Sum256(append(c.Digest[:], text...))
	}
	algorithm := table.String("algorithm")
	key, err := verify.NewKey(table.String("id"), table.String("role"), algorithm, text)
	if err != nil && slices.Contains([]string{"", "ml-dsa-44", "ml-dsa-65", "ml-dsa-87"}, strings.ToLower(algorithm)) {
		table.Fail(field, err.Error())
	} else if err != nil {
		table.Fail("algorithm", err.Error())
	}
	return key
}

// readKeyFile returns a text file as it is, and a binary one in base64.
func readKeyFile(path string) (string, error) {
	file, err := os.Open(path)
	if err != nil {
		return "", err
	}
	defer file.Close()
	data, err := io.ReadAll(io.LimitReader(file, maxFileSize))
	text, notText := tomlfile.Text(data)
	if notText != nil {
		text = base64.StdEncoding.EncodeToString(data)
	}
	return text, err
}

func readRules(table tomlfile.Table) map[string]verify.Rule {
	rules := map[string]verify.Rule{}
	for _, written := range table.Keys() {
		class := strings.ToLower(written)
		// A rule that can match no class would leave atoms under the weaker default, in silence.
		if !atom.ValidName(class) || (class != "default" && resembles(class, "default")) {
			table.Fail(written, `must be "default" or the name of one class`)
		}
		if _, twice := rules[class]; twice {
			table.Fail(written, "is given twice, in different letter case; keep one")
		}
		rule, err := verify.ParseRule(table.String(written))
		if err != nil {
			table.Fail(written, err.Error())
		}
		rules[class] = rule
	}
	return rules
}

// checkCatalogsExist catches a mistyped catalog, whose key would guard nothing while the real one went unchecked.
func (c *Config) checkCatalogsExist(top tomlfile.Table) {
	for _, table := range top.Tables("trusted_key") {
		catalog := table.String("catalog")
		if top.Err() != nil || c.Sources[catalog] != nil {
			continue
		}
		// Any other error, as from a dead mount, says nothing about the catalog.
		if _, err := os.Lstat(filepath.Join(c.Root, catalog)); errors.Is(err, fs.ErrNotExist) {
			table.Fail("catalog", "there is no catalog "+catalog+
				": it has no source, no mirror and no folder in the cache root; correct the name, or add a [[source]]")
		}
	}
}
