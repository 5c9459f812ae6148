package archive

import (
	"archive/tar"
	"archive/zip"
	"bytes"
	"compress/gzip"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/exec"
	"strings"
	"testing"

	"github.com/atomcache/atomcache/atom"
	. "github.com/atomcache/atomcache/internal/testing/atomtest"
)

func openText(t *testing.T, packed string) (*Archive, error) {
	a, err := Open(t.Context(), io.NewSectionReader(strings.NewReader(packed), 0, int64(len(packed))), nil)
	if err == nil {
		t.Cleanup(func() { Check(t, a.Close()) })
	}
	return a, err
}

func zipOf(headers ...zip.FileHeader) string {
	var packed bytes.Buffer
	out := zip.NewWriter(&packed)
	for _, header := range headers {
		Must(out.CreateRaw(&header))
	}
	err := out.Close()
	return Must(packed.String(), err)
}

func TestOnlyPlainFilesAreSeen(t *testing.T) {
	plain := Files{"top/a": "a", "top/b/c": "c", "top/large": Filler("x", 2*spoolInMemory)}
	all := plain.And(Files{"../up": "", "/abs": "", "top/../../x": "", "top/b": "also a folder", "top/" + strings.Repeat("n", 600): ""})
	tarball := all.TarGz("abc",
		tar.Header{Name: "top/link", Typeflag: tar.TypeSymlink, Linkname: "a"},
		tar.Header{Name: "top/hard", Typeflag: tar.TypeLink, Linkname: "top/a"},
		tar.Header{Name: "top/fifo", Typeflag: tar.TypeFifo}, tar.Header{Name: "top/", Typeflag: tar.TypeDir})
	for _, packed := range []string{tarball, all.Zip("abc")} {
		a := Must(openText(t, packed))
		Equal(t, "files", Must(Read(a)).Without("top/link").Without("top/hard"), plain)
		Equal(t, "top and comment", a.Top+" "+a.Comment, "top abc")
	}
	for _, name := range []string{"top/link", "top/hard"} {
		info := Must(fs.Stat(Must(openText(t, tarball)), name))
		Equal(t, name+" is listed, and not followed", []any{info.Mode().Type(), info.Size()}, []any{fs.ModeSymlink, int64(0)})
	}
	link := zip.FileHeader{Name: "link"}
	link.SetMode(fs.ModeSymlink)
	zipped := Must(openText(t, zipOf(link, zip.FileHeader{Name: `a\b`})))
	Equal(t, "a zip's link", Must(fs.Stat(zipped, "link")).Mode().Type(), fs.ModeSymlink)
	Equal(t, "backslashes, and a top folder beside a link", []any{Must(Read(zipped)).Without("link"), zipped.Top}, []any{Files{"a/b": ""}, "a"})
	overLink := Files{"a": "file"}.TarGz("", tar.Header{Name: "a", Typeflag: tar.TypeLink, Linkname: "a"})
	Equal(t, "a link takes no file's place", Must(Read(Must(openText(t, overLink)))), Files{"a": "file"})
	twice := Files{"./a": "first"}.TarGz("", tar.Header{Name: "a"})
	Equal(t, "the last of one name", Must(Read(Must(openText(t, twice)))), Files{"a": ""})
}

func TestATarballMayBePaddedOrPackedInParts(t *testing.T) {
	files := Files{"a": Filler("a", 2000)}
	whole := files.TarGz("")
	plain := string(Must(io.ReadAll(Must(gzip.NewReader(strings.NewReader(whole))))))
	inParts := Gzip(plain[:700]) + Gzip("") + Gzip(plain[700:])
	for _, packed := range []string{whole, inParts} {
		for _, padding := range []int{0, 1, 9, 10, 512} {
			Equal(t, "files", Must(Read(Must(openText(t, packed+strings.Repeat("\x00", padding))))), files)
		}
	}
}

func TestFilesThatToolsMarkInTheirOwnWays(t *testing.T) {
	dir := t.TempDir()
	Files{"sparse": "start"}.Write(t, dir)
	Check(t, os.Truncate(dir+"/sparse", 1<<20))
	if packed, err := exec.Command("tar", "--format=gnu", "-Scz", "-C", dir, "sparse").Output(); err == nil { // only GNU tar can
		Equal(t, "a sparse file", Must(Read(Must(openText(t, string(packed))))), Must(Read(os.DirFS(dir))))
	} else if os.Getenv("CI") == "true" {
		t.Errorf("this test needs GNU tar: %v", err)
	}
	contiguous := Files{}.TarGz("", tar.Header{Name: "a", Typeflag: tar.TypeCont})
	Equal(t, "a contiguous file", Must(Read(Must(openText(t, contiguous)))), Files{"a": ""})
	names := zipOf(zip.FileHeader{Name: "caf\x82"}, zip.FileHeader{Name: "日本"})
	Equal(t, "names in code page 437 and in UTF-8", Must(Read(Must(openText(t, names)))), Files{"café": "", "日本": ""})
}

func TestTopFolder(t *testing.T) {
	for names, want := range map[string]string{"t/a t/b/c": "t", "t/a __MACOSX/t/._a .DS_Store": "t", "t/a u/a": "", "t/a b": "", "a": ""} {
		files := Files{}
		for name := range strings.FieldsSeq(names) {
			files[name] = ""
		}
		Equal(t, names, Must(openText(t, files.Zip(""))).Top, want)
	}
}

func TestEveryCutIsRefused(t *testing.T) {
	files := Files{"a": Filler("a", 600), "b": "b"}
	for _, whole := range []string{files.TarGz(""), files.Zip("")} {
		for size := range len(whole) {
			_, err := openText(t, whole[:size])
			Refused(t, err, atom.Invalid)
		}
	}
}

func TestATarThatWasCutBeforeItWasCompressedIsRefused(t *testing.T) {
	files := Files{"a": "a", "b": strings.Repeat("\x00", 1024), strings.Repeat("long", 50): "It has a header of its own for its name."}
	whole := string(Must(io.ReadAll(Must(gzip.NewReader(strings.NewReader(files.TarGz("")))))))
	for size := 0; size < len(whole)-512; size += 128 {
		_, err := openText(t, Gzip(whole[:size]))
		Refused(t, err, atom.Invalid, "cut off")
	}
	Must(openText(t, Gzip(whole[:len(whole)-512]))) // Some tools write one block of zeros, and not two.
}

func TestLimits(t *testing.T) {
	var tarEntries []tar.Header
	var zipEntries, deep []zip.FileHeader
	for i := range MaxEntries + 1 {
		tarEntries = append(tarEntries, tar.Header{Name: fmt.Sprint(i), Typeflag: tar.TypeDir})
		zipEntries = append(zipEntries, zip.FileHeader{Name: fmt.Sprint(i)})
	}
	for i := range 300 {
		deep = append(deep, zip.FileHeader{Name: fmt.Sprint(i, strings.Repeat("/d", 200))})
	}
	for _, c := range [][2]string{
		{Files{}.TarGz("", tarEntries...), "50000 entries"},
		{zipOf(zipEntries...), "50000 entries"},
		{zipOf(deep...), "50000 entries"},
		{Files{}.TarGz("", tar.Header{Name: "a", Size: MaxUnpackedSize + 1}), "256 MiB unpacked"},
		{zipOf(zip.FileHeader{Name: "a", UncompressedSize64: 1 << 63}), "256 MiB unpacked"},
	} {
		_, err := openText(t, c[0])
		Refused(t, err, atom.OverLimit, c[1])
	}
}

func TestASpoolWorksWithoutATemporaryFolder(t *testing.T) {
	t.Setenv("TMPDIR", "/nonexistent")
	var spool Spool
	Must(spool.Write(make([]byte, spoolWithoutDisk)))
	_, err := spool.Write([]byte{0})
	Refused(t, err, atom.Storage, "TMPDIR")
}

func TestASpoolMovesOnWhenItsDiskIsFull(t *testing.T) {
	root := t.TempDir()
	for temporary, size := range map[string]int{t.TempDir(): 2 * spoolWithoutDisk, "/nonexistent": spoolWithoutDisk} {
		t.Setenv("TMPDIR", temporary)
		name, text := root+"/spool", Filler("x", size)
		spool := Spool{CreateFile: func() (*os.File, error) { return os.Create(name) }}
		Must(io.WriteString(&spool, text[:spoolInMemory+1]))
		Check(t, spool.file.Close())
		spool.file = Must(os.Open(name)) // It takes no more.
		Must(io.Copy(&spool, io.LimitReader(strings.NewReader(text[spoolInMemory+1:]), int64(size))))
		Equal(t, "it has the same bytes", string(Must(io.ReadAll(io.NewSectionReader(&spool, 0, spool.Size())))) == text, true)
		Check(t, spool.Close())
	}
}

func FuzzOpen(f *testing.F) {
	files := Files{"top/a": "a", "top/b/c": "c", "../x": ""}
	f.Add(files.TarGz("abc"))
	f.Add(files.Zip("abc"))
	f.Fuzz(func(t *testing.T, packed string) {
		a, err := openText(t, packed)
		if err != nil {
			return
		}
		Check(t, fs.WalkDir(a, ".", func(name string, entry fs.DirEntry, err error) error {
			if err == nil && (!fs.ValidPath(name) || entry.Type()&^fs.ModeDir != 0) {
				t.Fatalf("gave %q of the type %s", name, entry.Type())
			}
			return err
		}))
	})
}

func TestEntriesThatOverlapAreRefused(t *testing.T) {
	padded := zip.FileHeader{Name: "c", Comment: strings.Repeat("x", 1000)}
	_, err := openText(t, zipOf(zip.FileHeader{Name: "a", CompressedSize64: 900}, zip.FileHeader{Name: "b", CompressedSize64: 900}, padded))
	Refused(t, err, atom.Invalid, "overlap")
}
