package atomicfile

import (
	"os"
	"testing"

	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func TestReplaceKeepsModeLinkAndOthersChanges(t *testing.T) {
	dir := t.TempDir()
	Check(t, os.WriteFile(dir+"/file", []byte("1"), 0o600))
	Check(t, os.Symlink("file", dir+"/link"))
	Check(t, Replace(dir+"/link", []byte("1"), []byte("2")))
	Contains(t, Replace(dir+"/file", []byte("1"), []byte("3")).Error(), "changed it meanwhile")
	Contains(t, Replace(dir, nil, nil).Error(), "no regular file")
	Equal(t, "files", Must(Read(os.DirFS(dir))), Files{"file": "2", "link": "2"})
	Equal(t, "mode", Must(os.Stat(dir+"/file")).Mode(), 0o600)
	Equal(t, "link", Must(os.Readlink(dir+"/link")), "file")
}
