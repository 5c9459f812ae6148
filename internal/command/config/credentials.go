package config

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"time"
	"unicode"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
)

const maxTokenFileSize = 64 << 10

// tokenOf reads nothing yet: other users share the config, and may not be able to read the token.
func tokenOf(table tomlfile.Table, dir string, timeout time.Duration) func() (string, error) {
	variable, file := table.String("token_env"), pathOf(table, "token_file", dir)
	switch {
	case variable != "" && file != "":
		table.Fail("token_file", "cannot go with token_env; keep one")
	case variable != "":
		origin := "the variable " + variable
		if variable != strings.ToUpper(variable) { // It may be the token itself.
			origin = "the variable that token_env names"
		}
		return func() (string, error) { return cleanToken(os.Getenv(variable), origin) }
	case file != "":
		return func() (string, error) {
			text, err := tomlfile.ReadText(file, maxTokenFileSize, timeout)
			if err != nil {
				return "", fmt.Errorf("token_file cannot be read: %w", err)
			}
			return cleanToken(text, "token_file")
		}
	}
	return nil
}

func cleanToken(text, origin string) (string, error) {
	token := strings.TrimSpace(text)
	if token == "" || strings.ContainsFunc(token, unicode.IsControl) {
		return "", errors.New(origin + " must hold the source's token, on one line")
	}
	return token, nil
}

// CheckCredentials reports a token or CA file that cannot be read.
func (c *Config) CheckCredentials() error {
	for _, sources := range c.Sources {
		for _, source := range sources {
			if err := source.Check(); err != nil {
				return atom.Errorf(atom.Config, "%s: source %s: %w", c.File, source.Name(), err)
			}
		}
	}
	return nil
}
