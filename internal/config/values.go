package config

import (
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"
	"unicode"

	"aqmd/units"
)

func parseInterface(name string) (string, error) {
	const longest = 127 // an alternative name; the main one has at most 15 bytes
	invalid := func(r rune) bool { return r == '/' || r == ':' || unicode.IsSpace(r) || unicode.IsControl(r) }
	if len(name) > longest || name == "." || name == ".." || strings.ContainsFunc(name, invalid) {
		return "", fmt.Errorf("%.130q is not the name of an interface (\"ip link\" lists them)", name)
	}
	return name, nil
}

func isOff(text string) bool { return strings.EqualFold(text, "off") || text == "" }

func parseSocket(path string) (string, error) {
	const longest = 107 // Linux's sun_path holds 108 bytes, the last of them a NUL
	if len(path) > longest {
		return "", fmt.Errorf("the path has %d bytes, and a socket's may have %d", len(path), longest)
	}
	if strings.HasPrefix(path, "@") {
		return "", errors.New("an abstract socket is open to every user: give a path")
	}
	return path, nil
}

func parseState(folder string) (string, error) {
	if folder == "" {
		return "", nil
	}
	if on, err := parseBool(folder); err == nil && !on {
		return StateOff, nil
	}
	return filepath.Clean(folder), checkFullPath(folder, `/var/lib/aqmd, or "off"`)
}

func parseBool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1", "enabled":
		return true, nil
	case "false", "no", "off", "0", "disabled":
		return false, nil
	}
	return false, fmt.Errorf("%q is neither true nor false", text)
}

func parseRate(text string) (units.Rate, error) {
	if isOff(text) {
		return 0, nil
	}
	if strings.TrimSpace(text) == "0" {
		return 0, errors.New(`"0" is no rate: write off for none`)
	}
	return units.ParseRate(text)
}

func parseDelay(text string) (time.Duration, error) {
	d, err := units.ParseDuration(text)
	if err == nil && d > MaxDelay {
		err = fmt.Errorf("%v is beyond the limit of %v", d, MaxDelay)
	}
	return d, err
}

func (c *Config) readLeases(s Setting) error {
	if len(s.Values) == 0 {
		return nil
	}
	return each((*Config).addLeases)(c, s)
}

func (c *Config) addLeases(path string) error {
	if path == "" {
		return nil
	}
	c.Leases = append(c.Leases, path)
	return checkFullPath(path, "/var/lib/misc/dnsmasq.leases")
}

func (c *Config) quoteLeases() string {
	if len(c.Leases) == 1 {
		return Quote(c.Leases[0])
	}
	return quoteList(c.Leases)
}

// checkFullPath refuses a path that would mean another file to the service than to "aqmd check".
func checkFullPath(path, example string) error {
	if !filepath.IsAbs(path) || strings.ContainsFunc(path, unicode.IsControl) {
		return fmt.Errorf("%.130q is not a full path, such as %s", path, example)
	}
	return nil
}
