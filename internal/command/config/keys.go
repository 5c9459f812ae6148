package config

import (
	"path/filepath"
	"strings"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

// Keys says where a publisher's private keys are.
type Keys struct {
	Default    string   // the ID of the key to use when none is named
	Folder     string   // of the encrypted key files
	Command    []string // prints a key, in place of those files
	CommandDir string
}

// LoadKeys reads [keys] alone, so that a mistake there stops no reader, and one elsewhere no publisher.
// Its error is of the kind atom.Config.
func LoadKeys(flags Flags) (Keys, error) {
	keys, err := loadKeys(flags)
	if err != nil {
		return keys, atom.Errorf(atom.Config, "%w", err)
	}
	return keys, nil
}

func loadKeys(flags Flags) (Keys, error) {
	file, err := findFile(flags)
	if err != nil {
		return Keys{}, err
	}
	top, err := parseFile(file)
	if err != nil {
		return Keys{}, err
	}
	table := top.Table("keys")
	keys := Keys{Default: table.String("default_key"), Command: readCommand(table), CommandDir: filepath.Dir(file)}
	// The table is shared with other tools. But with a mistyped default_key, atoms would be published unsigned.
	for _, name := range table.Keys() {
		for _, ours := range []string{"default_key", "command"} {
			if !strings.EqualFold(name, ours) && resembles(name, ours) {
				table.Fail(name, "unknown key; write "+ours)
			}
		}
	}
	if keys.Folder, err = absolute("~/.atoms/keys", ""); err != nil {
		return keys, err
	}
	return keys, top.Err()
}

func readCommand(table tomlfile.Table) []string {
	if words := table.Lenient().Strings("command"); len(words) > 0 {
		return words
	}
	if line := table.String("command"); line != "" {
		return []string{"/bin/sh", "-c", line}
	}
	return nil
}
