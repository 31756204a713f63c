package main

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
)

// outputFile replaces a file only once the new contents are complete, so that
// a run that fails loses nothing.
type outputFile struct {
	*os.File
	// final is the path that commit renames the file to. It is empty for a device or a pipe, which is written in place.
	final string
}

// createOutput returns nil for an empty path. It refuses one that is among the others, the command's other files.
func createOutput(path string, others ...string) (*outputFile, error) {
	if path == "" {
		return nil, nil
	}
	existing, err := os.Stat(path)
	if err == nil && !existing.Mode().IsRegular() {
		file, err := os.OpenFile(path, os.O_WRONLY, 0)
		return &outputFile{File: file}, err
	}
	for _, other := range others {
		if info, err := os.Stat(other); err == nil && os.SameFile(existing, info) || filepath.Clean(other) == filepath.Clean(path) {
			return nil, fmt.Errorf("%s is named twice, and would be overwritten", path)
		}
	}
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	file, err := os.OpenFile(fmt.Sprintf("%s.%d.tmp", path, os.Getpid()), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o666)
	if cause := new(fs.PathError); errors.As(err, &cause) {
		return nil, fmt.Errorf("cannot write %s: %w", path, cause.Err)
	}
	return &outputFile{File: file, final: path}, err
}

// commit puts the file in its place.
func (f *outputFile) commit() error {
	if f == nil {
		return nil
	}
	if err := f.Close(); err != nil || f.final == "" {
		return err
	}
	return os.Rename(f.Name(), f.final)
}

// discard removes a file that was not committed.
func (f *outputFile) discard() {
	if f != nil && f.final != "" {
		// Both calls fail after a commit, when there is nothing left to discard.
		_ = f.Close()
		_ = os.Remove(f.Name())
	}
}
