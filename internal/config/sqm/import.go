// Package sqm turns the settings of sqm-scripts and of other shapers into aqmd's.
package sqm

import (
	"fmt"
	"slices"
	"strings"

	"aqmd/internal/config"
)

// Format is that of a settings file.
type Format string

// The formats. A TOML file holds one WAN, and a UCI file any number.
const (
	TOML Format = "toml"
	UCI  Format = "uci"
)

// Request says what to import.
type Request struct {
	// Paths is the files, in any order.
	Paths []string
	// WAN picks one of several queues, or is the interface of the only one. It may be empty.
	WAN    string
	Format Format
}

// note is about something that is not carried over as it was written.
type note struct {
	// place may be empty. The new file's comments leave it out, since the old file's lines mean nothing there.
	place, text string
}

func (n note) String() string {
	if n.place == "" {
		return n.text
	}
	return n.place + ": " + n.text
}

// Import returns a settings file that means what the given files do, and notes on what it could not carry over.
func Import(r Request) (settings string, notes []string, err error) {
	var in input
	for _, path := range r.Paths {
		if err := in.read(path); err != nil {
			return "", nil, err
		}
	}
	if err := in.addQosifyRules(); err != nil {
		return "", nil, err
	}
	queues, remarks := in.pair()
	if len(queues) > config.MaxWANs {
		return "", nil, fmt.Errorf("%s: the limit is %d queues", queues[config.MaxWANs].place, config.MaxWANs)
	}
	chosen, err := r.choose(queues)
	if err != nil {
		return "", nil, err
	}
	remarks = append([]string{"Converted from " + chosen[0].program + ". Stop it before you start aqmd."}, remarks...)
	for _, q := range queues {
		if !slices.Contains(chosen, q) {
			remarks = append(remarks, q.whyLeftOut())
		}
	}
	notes = slices.Clone(remarks[1:])
	if chosen[0].plan != nil {
		notes = slices.Clone(remarks)
	}
	var sections []string
	for _, q := range chosen {
		text, err := r.write(q, queues, remarks)
		if err != nil {
			return "", nil, err
		}
		sections = append(sections, text)
		remarks = nil // only the first section has them
		for _, n := range q.notes {
			notes = append(notes, n.String())
		}
	}
	return strings.Join(sections, "\n"), notes, nil
}

// choose returns the queues to write.
func (r Request) choose(queues []*queue) ([]*queue, error) {
	candidates := queues
	if r.WAN != "" && len(queues) == 1 {
		queues[0].wan = r.WAN
		queues[0].logical = false
	} else if r.WAN != "" {
		candidates = slices.DeleteFunc(slices.Clone(queues), func(q *queue) bool { return q.wan != r.WAN })
	}
	if len(candidates) == 0 {
		return nil, fmt.Errorf("%s: no queue is for the interface %q", strings.Join(r.Paths, ", "), r.WAN)
	}
	enabled := slices.DeleteFunc(slices.Clone(candidates), func(q *queue) bool { return !q.enabled })
	if len(enabled) == 0 {
		return candidates[:1], nil
	}
	// Of two queues for one interface, sqm-scripts starts the first.
	var chosen []*queue
	for _, q := range enabled {
		q.shadowed = slices.ContainsFunc(chosen, func(earlier *queue) bool { return earlier.wan == q.wan })
		if !q.shadowed {
			chosen = append(chosen, q)
		}
	}
	if r.Format == TOML {
		return chosen[:1], nil
	}
	return chosen, nil
}

func (q *queue) whyLeftOut() string {
	why := "it needs a daemon of its own, so import again with --wan, or on OpenWrt with --format uci"
	if !q.enabled {
		why = "it is disabled"
	} else if q.shadowed {
		why = "an earlier one has that interface"
	}
	if q.program == qosify && q.name != "" {
		return fmt.Sprintf("the section %.60q is not carried over: ", q.name) + why
	}
	return fmt.Sprintf("the queue of %.60q is not carried over: ", q.wan) + why
}

// write converts a queue, one of all, and checks the result.
func (r Request) write(q *queue, all []*queue, remarks []string) (string, error) {
	if q.wan == "" && q.plan != nil {
		return "", fmt.Errorf("%s: this file of %s names no single interface: give --wan", q.place, q.program)
	}
	if q.wan == "" {
		return "", fmt.Errorf("%s: it names no interface, and is not named IFACE.iface.conf: give --wan", q.place)
	}
	sheet := config.Sheet{Name: q.name, Enabled: q.enabled, Logical: q.logical, Comments: remarks}
	if q.logical && r.Format == TOML {
		q.note(q.place, fmt.Sprintf("%.60q is a logical interface of OpenWrt: give its device with --wan, or use --format uci", q.wan))
	}
	if slices.ContainsFunc(all, func(other *queue) bool { return other != q && other.name == q.name }) {
		sheet.Name = "" // uci would merge the two
	}
	sheet.Set("wan", q.wan)
	// A UCI file gives each WAN a port by itself.
	if port := portIndex(q, all); port > 0 && r.Format == TOML {
		sheet.Set("listen", config.ListenAddress(port))
	}
	if err := q.convert(&sheet); err != nil {
		return "", err
	}
	checked, err := config.Parse(q.place+", converted", sheet.TOML())
	if err != nil {
		return "", err
	}
	for _, warning := range checked.Warnings {
		_, unplaced, _ := strings.Cut(strings.TrimPrefix(warning, q.place+", converted:"), " ")
		q.note(q.place, unplaced)
	}
	for _, n := range q.notes {
		sheet.Comments = append(sheet.Comments, n.text)
	}
	if r.Format == UCI {
		return sheet.UCI(), nil
	}
	return sheet.TOML(), nil
}

// portIndex numbers the queues from 0, the enabled ones first. An interface's own file is numbered among those beside it.
func portIndex(q *queue, all []*queue) int {
	if rank, isFile := rankInFolder(q.place); isFile {
		return rank
	}
	enabled := slices.DeleteFunc(slices.Clone(all), func(q *queue) bool { return !q.enabled })
	return slices.Index(append(enabled, all...), q)
}
