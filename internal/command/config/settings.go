package config

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/atomcache/atomcache/internal/cache/policy"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

const (
	maxSeconds = 100 * 365 * 24 * 3600 // well within a time.Duration
	maxRetries = 10
)

// readCache returns the root as written.
func (c *Config) readCache(table tomlfile.Table) string {
	c.DraftTTL = seconds(table, "draft_ttl_seconds", 3600, true)
	c.LifecycleCheck = seconds(table, "lifecycle_check_seconds", 86400, true)
	c.NotFoundTTL = seconds(table, "not_found_ttl_seconds", 10, false)
	c.AcceptMismatchedDrafts = table.Bool("accept_mismatched_drafts")
	c.Browse = table.Bool("browse")
	c.MaxSize = size(table, "max_size", 0)
	c.MemorySize = size(table, "memory_size", 64<<20)
	c.MaxAtomSize = size(table, "max_atom_size", 2<<30)
	c.Stale = cmp.Or(policy.StaleMode(strings.ToLower(table.String("stale_drafts"))), policy.StaleIfUnreachable)
	if !slices.Contains([]policy.StaleMode{policy.StaleIfUnreachable, policy.StaleNever, policy.StaleWhileRefreshing}, c.Stale) {
		table.Fail("stale_drafts", fmt.Sprintf(`unknown mode %q; use "if-unreachable", "never" or "while-refreshing"`, c.Stale))
	}
	root := table.String("path")
	if table.Has("path") && root == "" {
		table.Fail("path", "is empty; name a folder, or leave the key out")
	}
	c.warnOfUnknownKeys(table)
	return cmp.Or(root, defaultRoot)
}

func (c *Config) readNetwork(table tomlfile.Table) {
	if c.Timeout = seconds(table, "timeout_seconds", 5, false); c.Timeout <= 0 {
		table.Fail("timeout_seconds", "must be above 0")
	}
	retries := table.Int("retries", 2)
	if retries < 0 || retries > maxRetries {
		table.Fail("retries", fmt.Sprintf("must be from 0 to %d", maxRetries))
	}
	c.Retries = int(retries)
	c.publicCatalogs = !table.Has("public_catalogs") || table.Bool("public_catalogs")
	c.warnOfUnknownKeys(table)
}

func seconds(table tomlfile.Table, key string, fallback float64, allowNever bool) time.Duration {
	value := table.Float(key, fallback)
	switch {
	case value >= 0 || (allowNever && value == -1):
	case allowNever:
		table.Fail(key, "must be a number of seconds, or -1 for never")
	default:
		table.Fail(key, "must be a number of seconds, and not negative")
	}
	return time.Duration(min(value, maxSeconds) * float64(time.Second))
}

func size(table tomlfile.Table, key string, fallback int64) int64 {
	if !table.Has(key) {
		return fallback
	}
	if plain := table.Lenient().Int(key, -1); plain >= 0 {
		return plain
	}
	text := table.Lenient().String(key)
	value, err := humanize.ParseBytes(strings.TrimSpace(text))
	// ParseBytes drops commas, and so would read "1,5GiB" as 15 GiB.
	if err != nil || value > math.MaxInt64 || strings.Contains(text, ",") {
		table.Fail(key, `must be a size such as "512MiB", "1.5GB" or "0"`)
	}
	return int64(value)
}
