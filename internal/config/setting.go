package config

import (
	"errors"
	"fmt"
	"strings"

	"aqmd/internal/config/uci"
)

// Setting is one key and its value as written, in the file or on a command line.
type Setting struct {
	// Key is dotted, as in "upload.rate".
	Key string `json:"key"`
	// Values has one element, unless the file gave a list.
	Values []string `json:"values"`
	// Origin says where it was written: "--upload", or "aqmd.toml:7: upload.rate".
	Origin string `json:"origin"`

	isDefault bool   // set for a value that nobody wrote
	table     bool   // set for a header such as [upload], which has no value
	repeated  bool   // set for a header in double brackets, such as [[class]]
	file      string // empty for a setting from a command line
	line      int    // in file, counted from 1
	uci       bool   // set if file is in OpenWrt's format
}

// Flag returns the setting that a command-line flag makes.
func Flag(name, key, value string) Setting {
	return Setting{Key: key, Values: []string{value}, Origin: "--" + name}
}

func (s Setting) fail(err error) error {
	return mistake{error: fmt.Errorf("%s: %w", s.Origin, err), place: s.place()}
}

func (s Setting) single() (string, error) {
	if len(s.Values) != 1 {
		return "", errors.New("takes one value, not a list")
	}
	return strings.TrimSpace(s.Values[0]), nil
}

// example returns a line that sets a key, in the format of the file that s is from.
func (s Setting) example(key, value string) string {
	if s.uci {
		return "option " + key + " " + uci.Quote(value)
	}
	return key + " = " + Quote(value)
}
