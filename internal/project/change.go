package project

import (
	"bytes"
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"

	"github.com/aymanbagabas/go-udiff"

	"github.com/atomcache/atomcache/atom"
	"github.com/atomcache/atomcache/internal/command/ops"
	"github.com/atomcache/atomcache/internal/text/tomlfile"
	"github.com/atomcache/atomcache/verify"
)

// Changes says how the pins after differ from those before.
func Changes(before, after verify.LockFile) []ops.PinChange {
	changes, dropped := []ops.PinChange{}, verify.LockFile{}
	for id, pin := range before {
		if after[id] == nil {
			dropped[id] = pin
		}
	}
	replaceable := versionsOf(dropped)
	for _, id := range after.IDs() {
		old, now, change := before[id], after[id], ops.PinChange{ID: id.String(), Change: "updated"}
		if others := replaceable[name(id).slug()]; old == nil && len(others) > 0 {
			old, change.From, replaceable[name(id).slug()] = dropped[others[0]], others[0].String(), others[1:]
			delete(dropped, others[0])
		}
		switch change.Files = differingFiles(cmp.Or(old, &verify.Pinned{}).Files, now.Files); {
		case old == nil:
			change.Change = "added"
		case len(change.Files) > 0:
		case bytes.Equal(verify.LockFile{id: old}.Encode(), verify.LockFile{id: now}.Encode()):
			continue
		default:
			change.Change = "completed"
		}
		changes = append(changes, change)
	}
	for _, id := range dropped.IDs() {
		changes = append(changes, ops.PinChange{ID: id.String(), Change: "removed"})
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

const maxDiffedSize = 1 << 20

func (c *Command) addDiffs(ctx context.Context, changes []ops.PinChange, before, after verify.LockFile) {
	updated := map[atom.ID]*ops.PinChange{} // by the ID that was pinned before
	for i, change := range changes {
		if id, _ := atom.ParseID(cmp.Or(change.From, change.ID)); change.Change == "updated" {
			updated[id] = &changes[i]
		}
	}
	diffs := eachPin(c, slices.Collect(maps.Keys(updated)), before, func(id atom.ID) string { return c.diff(ctx, *updated[id], before, after) })
	for id, diff := range diffs {
		updated[id].Diff = diff
	}
}

// diff returns a unified diff of an updated pin's text files.
func (c *Command) diff(ctx context.Context, change ops.PinChange, before, after verify.LockFile) string {
	names, sides := [2]string{cmp.Or(change.From, change.ID), change.ID}, [2]entryFS{}
	for i, pins := range []verify.LockFile{before, after} {
		id, _ := atom.ParseID(names[i])
		if pins[id].Files == nil {
			return "" // A merge has left nothing of it to compare.
		}
		entry, err := c.cache.Get(ctx, id, c.request(pins[id], false))
		if err != nil {
			c.warn(fmt.Sprintf("%s: there is no diff, since the pinned files cannot be had: %v", id, err))
			return ""
		}
		defer entry.Release()
		sides[i] = entryFS{ctx, entry}
	}
	var diff strings.Builder
	for _, file := range change.Files {
		old, oldIsText := textOf(sides[0], file)
		now, nowIsText := textOf(sides[1], file)
		labels := [2]string{names[0] + "/" + file, names[1] + "/" + file}
		if oldIsText && nowIsText && old != now {
			diff.WriteString(udiff.Unified(labels[0], labels[1], old, now))
		} else {
			fmt.Fprintf(&diff, "Files %s and %s differ\n", labels[0], labels[1])
		}
	}
	return diff.String()
}

// textOf takes a file that is absent for an empty one.
func textOf(files entryFS, name string) (text string, isText bool) {
	if i, ok := atom.FindFile(files.entry.Files(), name); !ok || files.entry.Files()[i].Size > maxDiffedSize {
		return "", !ok
	}
	data, err := fs.ReadFile(files, name)
	if err == nil {
		text, err = tomlfile.Text(data)
	}
	return text, err == nil && !strings.Contains(text, "\x00")
}
