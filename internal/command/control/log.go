package control

import (
	"crypto/sha256"
	"fmt"
	"path/filepath"

	"github.com/atomcache/atomcache/internal/command/config"
)

// LogPath is where a mount of root logs, or empty without a home. It is outside the root, which the mount hides.
func LogPath(root string) string {
	home, err := config.Home()
	if err != nil {
		return ""
	}
	return filepath.Join(home, ".atoms", "log", fmt.Sprintf("mount-%.4x.log", sha256.Sum256([]byte(root))))
}
