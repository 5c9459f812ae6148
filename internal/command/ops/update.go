package ops

import (
	"slices"

	"github.com/atomcache/atomcache/verify"
)

// PinChange is what an update did to one pin.
type PinChange struct {
	ID     string   `json:"id"`
	Change string   `json:"change"`          // It is "added", "updated", or "completed" for the same files.
	Files  []string `json:"files,omitempty"` // Those that are new, changed or gone.
}

// UpdatePins takes current pins into lock. A pin whose files are the same stays as it is, so that a
// commit elsewhere in the repository does not change the lock file, unless it lacks something that helps it last.
func UpdatePins(lock, current verify.LockFile) (changes []PinChange) {
	changes = []PinChange{}
	for _, id := range current.IDs() {
		old, now := lock[id], current[id]
		change := PinChange{ID: id.String()}
		switch {
		case old == nil:
			change.Change, change.Files = "added", differingFiles(nil, now.Files)
		case !slices.Equal(old.Files, now.Files):
			change.Change, change.Files = "updated", differingFiles(old.Files, now.Files)
		case (old.Manifest == nil && now.Manifest != nil) || (old.Commit == "" && now.Commit != ""):
			change.Change = "completed"
		default:
			continue
		}
		lock[id], changes = now, append(changes, change)
	}
	return changes
}

func differingFiles(a, b verify.Pin) (names []string) {
	for _, file := range slices.Concat(a, b) {
		if !slices.Contains(a, file) || !slices.Contains(b, file) {
			names = append(names, file.Name)
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
