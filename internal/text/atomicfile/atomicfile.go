// Package atomicfile changes a user's file in one step, so that nobody ever reads half of it.
package atomicfile

import (
	"bytes"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"syscall"
)

// Replace puts after in the place of a file that holds before, which is empty for a new file.
// The file keeps its mode, and a symbolic link to it stays a link.
func Replace(path string, before, after []byte) error {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	mode := fs.FileMode(0o644)
	if info, err := os.Stat(path); err == nil && !info.Mode().IsRegular() {
		return errors.New("it is no regular file")
	} else if err == nil {
		mode = info.Mode().Perm()
	}
	// The "~" makes the file litter, in case a crash leaves it behind.
	file, err := os.CreateTemp(filepath.Dir(path), "."+filepath.Base(path)+".*~")
	if err != nil {
		return err
	}
	defer func() { _ = os.Remove(file.Name()) }() // It is gone already if all went well.
	_, err = file.Write(after)
	if err := errors.Join(err, file.Chmod(mode), file.Sync(), file.Close()); err != nil {
		return err
	}
	// The caller may have waited long since it read the file, for a passphrase or for the network.
	if now, _ := os.ReadFile(path); !bytes.Equal(now, before) {
		return errors.New("something else changed it meanwhile; run the command again")
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return err
	}
	return SyncFolder(filepath.Dir(path))
}

// SyncFolder makes the names in a folder outlast a power cut, where the folder can be read and its filesystem allows.
func SyncFolder(dir string) error {
	folder, err := os.Open(dir)
	if err != nil {
		return nil
	}
	defer folder.Close()
	if err := folder.Sync(); !errors.Is(err, syscall.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}
