// Package apps has the built-in sets of domains that a class can name.
package apps

import (
	_ "embed"
	"slices"
	"strings"

	"aqmd/internal/text/suggest"
)

// Text is the sets as people read them: a name in brackets, and below it domains and comments.
//
//go:embed apps.txt
var Text string

// Calls is the set that also has the sound and pictures of calls, wherever those go.
const Calls = "calls"

// App is one set.
type App struct {
	Name    string
	Domains []string
}

// All returns the sets.
func All() (all []App) {
	for line := range strings.Lines(Text) {
		line, _, _ = strings.Cut(line, "#")
		if name, isHeading := strings.CutPrefix(strings.TrimSpace(line), "["); isHeading {
			all = append(all, App{Name: strings.TrimSuffix(name, "]")})
		} else if len(all) > 0 {
			latest := &all[len(all)-1]
			latest.Domains = append(latest.Domains, strings.Fields(line)...)
		}
	}
	return all
}

// Find returns the set with a name, in any case.
func Find(name string) (App, error) {
	all := All()
	if at := slices.IndexFunc(all, func(app App) bool { return strings.EqualFold(app.Name, name) }); at >= 0 {
		return all[at], nil
	}
	var names []string
	for _, app := range all {
		names = append(names, app.Name)
	}
	return App{}, suggest.Unknown("app", name, names)
}
