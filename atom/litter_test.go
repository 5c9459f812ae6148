package atom

import (
	"strings"
	"testing"
)

func TestLitter(t *testing.T) {
	for name, want := range map[string]bool{
		".DS_Store": true, "sub/THUMBS.DB": true, "._a.md": true, "__MACOSX/a.md": true, ".a.md.swp": true,
		"a.md~": true, ".git/config": true, "Icon\r": true,
		"a.md": false, ".gitignore": false, "icon": false, "a.swp": false, "#x": false, "ds_store/a": false, "": false,
	} {
		if IsLitter(name) != want {
			t.Errorf("IsLitter(%q) is not %v", name, want)
		}
	}
}

func TestLFSPointer(t *testing.T) {
	pointer := "version https://git-lfs.github.com/spec/v1\noid sha256:" + strings.Repeat("a", 64) + "\nsize 5000\n"
	for text, want := range map[string]bool{
		pointer: true, strings.ReplaceAll(pointer, "\n", "\r\n"): true,
		"An example:\n" + pointer: false, pointer + strings.Repeat("prose ", 200): false, "": false,
	} {
		if IsLFSPointer([]byte(text)) != want {
			t.Errorf("IsLFSPointer(%.60q) is not %v", text, want)
		}
	}
}

func TestStableDependsOnTheHash(t *testing.T) {
	for hashed, want := range map[bool]Lifecycle{true: Published, false: Draft} {
		if got, err := ManifestLifecycle(" Stable", hashed); got != want || err != nil {
			t.Errorf("with a hash (%v): got %q, %v", hashed, got, err)
		}
	}
	if _, err := ManifestLifecycle("beta", true); err == nil {
		t.Error("an unknown lifecycle was accepted")
	}
}
