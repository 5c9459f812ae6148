package catalog

import (
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"
)

const maxAtomTypes = 1000

// descriptionName returns the name of ATOMS.yml as it is spelled at the top of files, or "".
func descriptionName(files fs.FS) string {
	entries, _ := fs.ReadDir(files, ".")
	for _, entry := range entries {
		name := strings.ToLower(entry.Name())
		if entry.Type().IsRegular() && (name == "atoms.yml" || name == "atoms.yaml") {
			return entry.Name()
		}
	}
	return ""
}

// Present reports whether files has an ATOMS.yml at its top, which marks this layout.
func Present(files fs.FS) bool { return descriptionName(files) != "" }

// topFolders returns where to look for atoms, in order. With an error it still returns the usual ones.
func topFolders(files fs.FS) (tops []string, err error) {
	wanted := []string{"atoms", "rules", "compositions"}
	if name := descriptionName(files); name != "" {
		var named []string
		if named, err = readDescription(files, name); err != nil {
			err = fmt.Errorf("%s: %w", name, err)
		}
		wanted = append(wanted, named...)
	}
	for _, top := range wanted {
		top = path.Clean(top)
		hidden := strings.HasPrefix(top, ".") || strings.Contains(top, "/.")
		if hidden || !fs.ValidPath(top) || slices.Contains(tops, top) {
			continue
		}
		if info, err := fs.Lstat(files, top); err == nil && info.IsDir() {
			tops = append(tops, top)
		}
	}
	return tops, err
}

// readDescription returns the folders that ATOMS.yml names.
func readDescription(files fs.FS, name string) ([]string, error) {
	text, err := readText(files, name, maxParsedSize)
	if err != nil {
		return nil, err
	}
	document, err := parseYAML(text)
	if err != nil {
		return nil, err
	}
	folders := []string{document.get("composition_dir").text()}
	types := document.get("atom_types").items()
	if len(types) > maxAtomTypes {
		return nil, fmt.Errorf("atom_types is over the limit of %d entries", maxAtomTypes)
	}
	for _, item := range types {
		if class := item.text(); class != "" {
			folders = append(folders, class, class+"s")
		}
	}
	return folders, nil
}

// singular gives the class that a top folder stands for.
func singular(top string) string {
	name := path.Base(top)
	if stem, plural := strings.CutSuffix(name, "ies"); plural {
		return stem + "y"
	}
	return strings.TrimSuffix(name, "s")
}
