package history

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

const (
	fileName = "history"
	// newName is a file that is being written, and damagedName starts the names of those that are set aside.
	newName     = "history.new"
	damagedName = "history.damaged-"
	// mostSetAside bounds the room that those take.
	mostSetAside = int64(2 * MostSize)

	// A daemon that is being replaced has let go of the folder within lockWait.
	lockWait  = 3 * time.Second
	lockRetry = 50 * time.Millisecond
)

// folder is where a history is kept. It is locked against other daemons.
type folder struct {
	path   string
	locked *os.File
}

// contents is what a folder had.
type contents struct {
	// records has the sound ones. With isWhole they are all of the file, which can be appended to.
	records []byte
	isWhole bool
	// setAside is the new path of a damaged file, or empty.
	setAside string
}

func openFolder(path string) (*folder, error) {
	if err := os.MkdirAll(path, 0o700); err != nil {
		return nil, err
	}
	locked, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	for waited := time.Duration(0); waited < lockWait; waited += lockRetry {
		// A file system without locks is used all the same.
		if err := unix.Flock(int(locked.Fd()), unix.LOCK_EX|unix.LOCK_NB); !errors.Is(err, unix.EWOULDBLOCK) {
			return &folder{path: path, locked: locked}, nil
		}
		time.Sleep(lockRetry)
	}
	return nil, errors.Join(fmt.Errorf("another aqmd keeps its history in %s: give each a state of its own", path), locked.Close())
}

func (f *folder) close() { _ = f.locked.Close() } // nothing was written to it

func (f *folder) file(name string) string { return filepath.Join(f.path, name) }

// load fails if the file must be left as it is. It may still return records.
func (f *folder) load() (c contents, err error) {
	data, err := f.read()
	if errors.Is(err, fs.ErrNotExist) || err == nil && len(data) == 0 {
		return c, nil
	}
	if err != nil {
		return c, err
	}
	c.records, c.isWhole = salvage(data)
	first, found := firstRecord(c.records)
	hasVersion := found && first.kind == versionKind
	if hasVersion && first.version() > Version {
		return contents{}, fmt.Errorf("%s has version %d, and this aqmd reads %d: upgrade it, or move the file away", f.file(fileName), first.version(), Version)
	}
	c.isWhole = c.isWhole && hasVersion && len(data) <= int(MostSize)
	if !c.isWhole {
		c.setAside, err = f.setAside()
	}
	return c, err
}

// read stops just beyond MostSize. It also closes the file to other users, as after a restore from a backup.
func (f *folder) read() ([]byte, error) {
	file, err := os.OpenFile(f.file(fileName), os.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() {
		return nil, fmt.Errorf("%s is not a file: move it away", file.Name())
	}
	if info.Mode().Perm() != 0o600 {
		_ = file.Chmod(0o600) // FAT has no modes
	}
	data := make([]byte, min(info.Size(), int64(MostSize)+1))
	_, err = io.ReadFull(file, data)
	return data, err
}

// damaged returns the files that have been set aside.
func (f *folder) damaged() (files []fs.FileInfo) {
	entries, _ := os.ReadDir(f.path) // what cannot be listed cannot be written to either
	for _, entry := range entries {
		if info, err := entry.Info(); err == nil && strings.HasPrefix(entry.Name(), damagedName) {
			files = append(files, info)
		}
	}
	return files
}

// setAside gives the file a second name, so that it keeps its first until its sound records have replaced it.
func (f *folder) setAside() (path string, err error) {
	present, err := os.Stat(f.file(fileName))
	if err != nil {
		return "", err
	}
	var taken int64
	for _, earlier := range f.damaged() {
		if os.SameFile(earlier, present) {
			return f.file(earlier.Name()), nil
		}
		taken += earlier.Size()
	}
	if taken > mostSetAside {
		return "", fmt.Errorf("%s is damaged, and there is no room to set it aside: remove %s*", f.file(fileName), f.file(damagedName))
	}
	for n := 1; ; n++ {
		path = f.file(fmt.Sprint(damagedName, n))
		if _, err := os.Lstat(path); err != nil {
			break
		}
	}
	if os.Link(f.file(fileName), path) == nil {
		return path, nil
	}
	return path, os.Rename(f.file(fileName), path) // FAT has no links
}

func (f *folder) removeDamaged() (err error) {
	for _, info := range f.damaged() {
		err = errors.Join(err, os.Remove(f.file(info.Name())))
	}
	return err
}

var errChanged = errors.New("the file is not as it was left")

// extend adds to a file that has so many bytes. After a failure it has those again, if the disk allows.
func (f *folder) extend(length int, more []byte) error {
	file, err := os.OpenFile(f.file(fileName), os.O_WRONLY|os.O_APPEND, 0)
	if err != nil {
		return errors.Join(errChanged, err)
	}
	if info, err := file.Stat(); err != nil || info.Size() != int64(length) {
		return errors.Join(errChanged, file.Close())
	}
	if err := writeThrough(file, more); err != nil {
		_ = file.Truncate(int64(length)) // if this fails, the next call finds the file changed
		return errors.Join(err, file.Close())
	}
	return file.Close()
}

// replace leaves the old file or the new one, whenever the power goes.
func (f *folder) replace(records []byte) error {
	_ = os.Remove(f.file(newName)) // a power cut may have left one
	file, err := os.OpenFile(f.file(newName), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	err = errors.Join(writeThrough(file, records), file.Close())
	if err == nil {
		err = os.Rename(f.file(newName), f.file(fileName))
	}
	if err != nil {
		_ = os.Remove(f.file(newName)) // it would keep a full disk full
		return err
	}
	_ = f.locked.Sync() // some file systems cannot sync a folder
	return nil
}

func writeThrough(file *os.File, data []byte) error {
	if _, err := file.Write(data); err != nil {
		return err
	}
	return file.Sync()
}
