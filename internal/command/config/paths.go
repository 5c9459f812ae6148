package config

import (
	"errors"
	"os"
	"os/user"
	"path/filepath"
	"strings"
)

const (
	defaultRoot = "~/.atoms/cache"
	maxLinks    = 40
)

// DefaultRoot is the cache root of a user who names none.
func DefaultRoot() (string, error) {
	var c Config
	err := c.setRoot(defaultRoot, "")
	return c.Root, err
}

// Home returns the user's home folder, also where HOME is not set, as under mount(8).
func Home() (string, error) {
	if home, err := os.UserHomeDir(); err == nil {
		return home, nil
	}
	if account, err := user.Current(); err == nil && account.HomeDir != "" {
		return account.HomeDir, nil
	}
	return "", errors.New("the home folder is unknown; set HOME, or give --cache-dir")
}

// absolute expands "~", and reads a relative path from base, or from the working directory if base is empty.
func absolute(path, base string) (string, error) {
	if path == "~" || strings.HasPrefix(path, "~/") {
		home, err := Home()
		if err != nil {
			return "", err
		}
		path = home + path[1:]
	} else if strings.HasPrefix(path, "$") || strings.HasPrefix(path, "~") {
		return "", errors.New(path + ": variables and ~user are not expanded; write ~/ or the full path")
	} else if !filepath.IsAbs(path) {
		path = filepath.Join(base, path)
	}
	return filepath.Abs(path)
}

// resolveLinks spells a path as the mount table does. Unlike filepath.EvalSymlinks it works
// for a folder that is yet to be made, and for a mount that is dead or another user's.
func resolveLinks(path string) string {
	links := 0
	var resolve func(string) string
	resolve = func(path string) string {
		if path == filepath.Dir(path) {
			return path
		}
		parent := resolve(filepath.Dir(path))
		path = filepath.Join(parent, filepath.Base(path))
		target, err := os.Readlink(path)
		if err != nil || links == maxLinks {
			return path
		}
		links++
		if !filepath.IsAbs(target) {
			target = filepath.Join(parent, target)
		}
		return resolve(filepath.Clean(target))
	}
	return resolve(path)
}

func within(path, dir string) bool {
	relative, err := filepath.Rel(dir, path)
	return err == nil && filepath.IsLocal(relative)
}

// BelowRoot returns a path relative to the cache root, if it leads there.
// It touches nothing below the root, where a look could start a fetch.
func (c *Config) BelowRoot(path string) (string, bool) {
	path, err := absolute(path, "")
	if err != nil {
		return "", false
	}
	parts := strings.Split(path, "/")
	for i := 2; i <= len(parts); i++ {
		if resolveLinks(strings.Join(parts[:i], "/")) == c.Root {
			return strings.Join(parts[i:], "/"), true
		}
	}
	return "", false
}
