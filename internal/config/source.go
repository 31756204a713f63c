package config

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"aqmd/internal/config/uci"
	"aqmd/internal/text/textfile"
)

// FindFile returns the settings file that this host has in a usual place, or "".
func FindFile() string {
	for _, path := range []string{DefaultFile, OpenWrtFile} {
		if _, err := os.Stat(path); err == nil {
			return path
		}
	}
	return ""
}

// Source is where settings come from. Loading it again gives what the file says now.
type Source struct {
	// File is the path of the settings file, in TOML or UCI, or empty for none.
	File string
	// Section names a WAN of a UCI file. It may be empty if the file leaves no choice.
	Section string
	// Overrides win over the file, and later ones over earlier ones.
	Overrides []Setting
	// DefaultRoute is the interface to shape if the settings name none. It may be empty.
	DefaultRoute string
}

// Load reads and checks the settings. It needs neither privileges nor the interface.
func (s Source) Load() (Config, error) {
	written, err := s.Read()
	if err != nil {
		return Config{}, err
	}
	return written.Resolve()
}

// Read returns the settings as they are written now.
func (s Source) Read() (Written, error) {
	text, err := s.text()
	if err != nil {
		return Written{}, err
	}
	written, err := s.parse(text)
	if err != nil {
		return Written{}, err
	}
	return written.With(s.Overrides).withGuesses(s.DefaultRoute), nil
}

// Each returns a source for each daemon that the settings ask for. Only a UCI file can ask for several.
func (s Source) Each() ([]Source, error) {
	text, err := s.text()
	if err != nil || s.Section != "" || !s.isUCI(text) {
		return []Source{s}, err
	}
	file, err := parseOpenWrt(s.File, text)
	if err == nil {
		err = file.firstMistake()
	}
	if err != nil {
		return nil, err
	}
	var sources []Source
	for _, wan := range file.wanted() {
		s.Section = wan.name
		sources = append(sources, s)
	}
	return sources, nil
}

func (s Source) text() (string, error) {
	if s.File == "" {
		return "", nil
	}
	text, err := textfile.Read(s.File, MaxFileSize)
	return string(text), err
}

// isUCI goes by the place too, so that a damaged file there gets UCI's error and not TOML's.
func (s Source) isUCI(text string) bool {
	return filepath.Clean(s.File) == OpenWrtFile || uci.Detect(text)
}

func (s Source) parse(text string) (Written, error) {
	switch {
	case s.isUCI(text):
		file, err := parseOpenWrt(s.File, text)
		if err != nil {
			return Written{}, err
		}
		return file.written(s.Section)
	case s.Section != "" && s.File == "":
		return Written{}, errors.New("--section needs a UCI file: give --config")
	case s.Section != "":
		return Written{}, fmt.Errorf("--section is for a UCI file, and %s is none", s.File)
	}
	settings, err := flatten(s.File, []byte(text))
	return Written{file: s.File, settings: settings}, err
}

// Parse checks the text of a settings file. Errors begin with name.
func Parse(name, text string) (Config, error) {
	written, err := Source{File: name}.parse(text)
	if err != nil {
		return Config{}, err
	}
	return written.Resolve()
}

// Written is settings that have been read but not checked.
type Written struct {
	file     string
	settings []Setting
	warnings []string
	// section is the "config wan" line, and logical its interface. Only a UCI file has them.
	section *Setting
	logical string
}

// With returns w with overrides on top.
func (w Written) With(overrides []Setting) Written {
	kept := slices.DeleteFunc(slices.Clone(w.settings), func(old Setting) bool {
		return slices.ContainsFunc(overrides, func(s Setting) bool { return s.Key == old.Key })
	})
	w.settings = slices.Concat(kept, overrides)
	return w
}
