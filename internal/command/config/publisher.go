package config

import (
	"os"
	"path/filepath"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
	"github.com/atomcache/atomcache/verify"
)

// LoadTrust reads the trusted keys and quorums alone, for commands that check a folder and so need no source.
// A broken file fails it only if that may hold a key. Its error is of the kind atom.Config.
func LoadTrust(flags Flags) (map[string]verify.Trust, error) {
	file, err := findFile(flags)
	if err != nil {
		return nil, atom.Errorf(atom.Config, "%w", err)
	}
	var c Config
	top, err := parseFile(file)
	if err == nil {
		refuseMisplacedTrust(top)
		c.readTrust(top, filepath.Dir(file))
		err = top.Err()
	} else if hasNoKey(file) {
		return nil, nil
	}
	if err != nil {
		return nil, atom.Errorf(atom.Config, "%w", err)
	}
	return c.Trust, nil
}

func hasNoKey(file string) bool {
	if info, err := os.Stat(file); err != nil || !info.Mode().IsRegular() || info.Size() > maxFileSize {
		return false
	}
	data, unread := os.ReadFile(file)
	text, notText := tomlfile.Text(data)
	return unread == nil && notText == nil && !strings.Contains(strings.ToLower(text), "public_key")
}
