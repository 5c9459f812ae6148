// Package config turns config files and flags into checked settings.
package config

import (
	"cmp"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/cache"
	"github.com/atomcache/atomcache/internal/text/printable"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
	"github.com/atomcache/atomcache/verify"
)

const (
	systemFile  = "/etc/atoms/config.toml"
	maxFileSize = 1 << 20
)

// RootVariable names the cache root unless a flag does. `atoms run` sets it for its command.
const RootVariable = "ATOMS_ROOT"

// Config is the outcome of Load.
type Config struct {
	cache.Settings
	Root     string      // absolute, without symbolic links
	File     string      // absolute; empty if there is none
	Digest   atom.Digest // of that file, to tell whether a mount has read the same
	JSON     bool
	Warnings []string
	// TokenVariables are the environment variables from which sources take their tokens.
	TokenVariables []string
	// Origins say how others can reach each catalog that is not built in, unless it is a local path.
	Origins map[string]verify.Origin

	publicCatalogs bool
}

// Flags are the command line's part. Each may be empty.
type Flags struct {
	File     string
	CacheDir string
	Serving  bool // the caller is the root's server, which would wait for itself if it looked into the root
}

// Load reads the config file and the mirror files that go with it. Its error is of the
// kind atom.Config. Even then Root and JSON are set, as far as they could be read.
func Load(flags Flags) (Config, error) {
	var c Config
	if err := c.load(flags); err != nil {
		return c, atom.Errorf(atom.Config, "%w", err)
	}
	for i, warning := range c.Warnings {
		c.Warnings[i] = printable.Text(warning)
	}
	return c, nil
}

func (c *Config) load(flags Flags) (err error) {
	if root := cmp.Or(flags.CacheDir, os.Getenv(RootVariable)); root != "" {
		if err := c.setRoot(root, ""); err != nil {
			return err
		}
	}
	if c.File, err = findFile(flags); err != nil {
		return err
	}
	top, err := parseFile(c.File)
	if err != nil {
		return err
	}
	c.Digest = sha256.Sum256([]byte(top.Source()))
	dir := filepath.Dir(c.File)
	c.JSON = top.Table("output").Bool("json")
	c.readNetwork(top.Table("network"))
	if root := c.readCache(top.Table("cache")); c.Root == "" && top.Err() == nil {
		if err := c.setRoot(root, dir); err != nil && c.File == "" {
			return err
		} else if err != nil {
			top.Table("cache").Fail("path", err.Error())
		}
	}
	c.warnOfMisplacedKeys(top)
	refuseMisplacedTrust(top)
	if err := c.readSources(top, dir); err != nil {
		return err
	}
	c.readTrust(top, dir)
	if !flags.Serving {
		c.checkCatalogsExist(top)
	}
	return top.Err()
}

func (c *Config) setRoot(path, base string) error {
	root, err := absolute(path, base)
	if err == nil {
		c.Root = resolveLinks(root)
	}
	return err
}

func findFile(flags Flags) (string, error) {
	if named := cmp.Or(flags.File, os.Getenv("ATOMS_CONFIG")); named != "" {
		return absolute(named, "")
	}
	candidates := []string{systemFile}
	if own, err := absolute("~/.atoms/config.toml", ""); err == nil {
		candidates = []string{own, systemFile}
	}
	for _, candidate := range candidates {
		if _, err := os.Lstat(candidate); err == nil {
			return candidate, nil
		}
	}
	return "", nil
}

// parseFile treats no name as an empty file.
func parseFile(name string) (tomlfile.Table, error) {
	var data []byte
	if name != "" {
		file, err := os.Open(name)
		if errors.Is(err, fs.ErrNotExist) {
			return tomlfile.Table{}, errors.New(name + " does not exist; create it, or correct --config or ATOMS_CONFIG")
		} else if err != nil {
			return tomlfile.Table{}, err
		}
		defer file.Close()
		if data, err = io.ReadAll(io.LimitReader(file, maxFileSize+1)); err != nil {
			return tomlfile.Table{}, err
		}
	}
	return tomlfile.Parse(name, data, maxFileSize)
}

func (c *Config) warnOfUnknownKeys(table tomlfile.Table) {
	c.Warnings = append(c.Warnings, table.Unknown()...)
}

// Unknown tables are other tools' business, but these names are surely meant for us.
func (c *Config) warnOfMisplacedKeys(top tomlfile.Table) {
	for _, slip := range [][2]string{
		{"sources", "[[source]]"}, {"mirrors", "[[mirror]]"},
		{"path", "it under [cache]"}, {"draft_ttl_seconds", "it under [cache]"}, {"max_size", "it under [cache]"},
	} {
		if top.Has(slip[0]) {
			c.Warnings = append(c.Warnings, top.Where(slip[0])+": ignored; write "+slip[1])
		}
	}
}
