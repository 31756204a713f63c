package config

import (
	"errors"
	"fmt"
	"slices"
)

// mistake is an error in the settings, and its place.
type mistake struct {
	error
	// place has the file and the line, and the key if it is one of aqmd's. It has none of the user's text.
	place string
}

func (m mistake) Unwrap() error { return m.error }

// RestartError refuses a change of a setting that a running daemon cannot make.
type RestartError struct{ Key string }

func (e RestartError) Error() string { return fmt.Sprintf("a change of %s needs a restart", e.Key) }

// Discreet describes a refusal of the settings without quoting them, for readers who may not see the file.
func Discreet(err error) string {
	const details = `; "aqmd status" and the log say why`
	if restart, ok := errors.AsType[RestartError](err); ok {
		return restart.Error()
	}
	if m, ok := errors.AsType[mistake](err); ok {
		return m.place + " is refused" + details
	}
	return "the settings are refused" + details
}

// place returns where s was written, without a key that the user has made up.
func (s Setting) place() string {
	if slices.Contains(Keys(), s.Key) || s.file == "" {
		return s.Origin
	}
	return fmt.Sprintf("%s:%d", s.file, s.line)
}
