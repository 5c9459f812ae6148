package config

import (
	"cmp"
	"slices"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/tomlfile"
	"github.com/atomcache/atomcache/verify"
)

func (c *Config) readTrust(top tomlfile.Table) {
	c.Trust = map[string]verify.Trust{}
	for _, table := range top.Tables("trusted_key") {
		c.addKey(table)
	}
	quorum := top.Table("quorum")
	for _, catalog := range quorum.Keys() {
		trust := c.Trust[strings.ToLower(catalog)]
		if trust.Rules = readRules(quorum.Table(catalog)); len(trust.Keys) == 0 {
			c.Warnings = append(c.Warnings, quorum.Where(catalog)+": has no effect, since the catalog has no [[trusted_key]]")
		}
		c.Trust[strings.ToLower(catalog)] = trust
	}
}

func (c *Config) addKey(table tomlfile.Table) {
	catalog := catalogName(table)
	for _, name := range []string{"id", "role", "public_key"} {
		if table.String(name) == "" {
			table.Fail(name, "is missing; a trusted key needs catalog, id, role, algorithm and public_key")
		}
	}
	algorithm := cmp.Or(table.String("algorithm"), "ml-dsa-65")
	key, err := verify.NewKey(table.String("id"), table.String("role"), algorithm, table.String("public_key"))
	if err != nil && slices.Contains([]string{"ml-dsa-44", "ml-dsa-65", "ml-dsa-87"}, strings.ToLower(algorithm)) {
		table.Fail("public_key", err.Error())
	} else if err != nil {
		table.Fail("algorithm", err.Error())
	}
	key.Revoked, key.ExpiresAt = table.Bool("revoked"), table.Time("expires_at")
	if c.Sources[catalog] == nil {
		c.Warnings = append(c.Warnings, table.Where("catalog")+": this catalog has no source; if its name is mistyped, no signature is checked")
	}
	trust := c.Trust[catalog]
	if slices.ContainsFunc(trust.Keys, func(other verify.Key) bool { return other.ID == key.ID }) {
		table.Fail("id", "is given twice for this catalog; keep one entry")
	}
	trust.Keys = append(trust.Keys, key)
	c.Trust[catalog] = trust
	c.warnOfUnknownKeys(table)
}

func readRules(table tomlfile.Table) map[string]verify.Rule {
	rules := map[string]verify.Rule{}
	for _, class := range table.Keys() {
		// A rule that can match no class would leave atoms under the weaker default, in silence.
		if !atom.ValidName(strings.ToLower(class)) {
			table.Fail(class, `must be "default" or the name of one class`)
		}
		rule, err := verify.ParseRule(table.String(class))
		if err != nil {
			table.Fail(class, err.Error())
		}
		rules[strings.ToLower(class)] = rule
	}
	return rules
}
