package status

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"aqmd/internal/autorate"
	"aqmd/internal/render/table"
	"aqmd/units"
)

// Verdict says in a few words whether aqmd is working.
func (r *Report) Verdict() (text string, good bool) {
	for _, d := range r.Directions {
		if !d.Shaping {
			return "Not shaping " + r.WAN, false
		}
	}
	if len(r.Findings()) > 0 {
		return "Shaping " + r.WAN + ", with a problem", false
	}
	return "Shaping " + r.WAN + ", no problems found", true
}

// Findings returns a sentence about each thing that is wrong.
func (r *Report) Findings() (findings []string) {
	if r.Trouble != "" {
		findings = append(findings, r.Trouble)
	}
	for _, d := range r.Directions {
		for _, p := range d.Problems {
			if !slices.Contains(findings, p.Text) { // an outage is both directions'
				findings = append(findings, p.Text)
			}
		}
	}
	if r.OtherShaper != "" {
		findings = append(findings, fmt.Sprintf("%s shapes %s too, and two shapers upset each other: stop one of them", r.OtherShaper, r.WAN))
	}
	if r.ReloadError != "" {
		findings = append(findings, "the last reload failed: "+r.ReloadError)
	}
	return findings
}

func (d *Delays) String() string {
	if d == nil {
		return "-"
	}
	return strings.TrimSuffix(units.Delay(d.P50.duration()), " ms") + " / " + units.Delay(d.P99.duration())
}

func rateOr(r units.Rate, absent string) string {
	if r == 0 {
		return absent
	}
	return r.String()
}

func (q *Queue) dropShare() string {
	return fmt.Sprintf("%d (%.2f%%)", q.Dropped.Packets, 100*float64(q.Dropped.Packets)/float64(max(q.Received.Packets, 1)))
}

// Overview returns the directions side by side.
func (r *Report) Overview() (t table.Table) {
	row := func(name string, cell func(*Direction) string) {
		cells := []string{name}
		for i := range r.Directions {
			cells = append(cells, cell(&r.Directions[i]))
		}
		t.Add(cells...)
	}
	row("", func(d *Direction) string { return d.Direction })
	row("Rate", func(d *Direction) string { return rateOr(d.Rate, "unlimited") })
	row("Throughput", func(d *Direction) string { return d.Throughput.String() })
	if slices.ContainsFunc(r.Directions, func(d Direction) bool { return d.Exempt > 0 }) {
		row("Exempt, not shaped", func(d *Direction) string { return d.Exempt.String() })
	}
	row("Delay here, p50 / p99", func(d *Direction) string { return d.Sojourn.String() })
	row("Queue beyond, p50 / p99", func(d *Direction) string { return d.PathQueue.String() })
	row("Dropped since the start", func(d *Direction) string { return d.dropShare() })
	row("Marked since the start", func(d *Direction) string { return fmt.Sprint(d.Marked) })
	return t
}

// AutoRates returns a sentence about each automatic rate.
func (r *Report) AutoRates() (sentences []string) {
	for _, d := range r.Directions {
		if d.Auto == nil {
			continue
		}
		text := fmt.Sprintf("The %s's rate is automatic. The line's capacity is %s.", d.Direction, rateOr(d.Auto.Capacity, "not known yet"))
		if d.Auto.Reason == autorate.Start.String() {
			text += " The rate is still the one that aqmd starts from."
		} else {
			text += " The rate was last " + d.Auto.Explanation + "."
		}
		if d.Auto.Policed {
			text += " The provider drops what exceeds that capacity, without queueing it."
		}
		if !d.Auto.Evidence {
			text += " Nothing shows the line's delay at the moment."
		}
		sentences = append(sentences, text)
	}
	return sentences
}

// Settings returns a line for each direction, with its discipline, its framing and any emulated delay.
func (r *Report) Settings() (lines []string) {
	for _, d := range r.Directions {
		line := d.Direction + ": " + d.Qdisc + "; framing " + d.Overhead
		if d.Delay != 0 {
			line += "; delay " + units.Delay(d.Delay.duration())
		}
		lines = append(lines, line)
	}
	return lines
}

func (c *Class) caps() string {
	each := rateOr(c.MaxEach, "auto") + " each"
	switch {
	case c.MaxEach == 0 && !c.MaxEachAuto:
		return rateOr(c.Max, "-")
	case c.Max == 0:
		return each
	}
	return c.Max.String() + ", " + each
}

// ClassTable returns the classes of both directions, or nil if there are none.
func (r *Report) ClassTable() table.Table {
	t := table.Table{{"Class", "priority", "min", "max", "throughput", "delay p50 / p99", "dropped"}}
	for _, d := range r.Directions {
		for _, c := range d.Classes {
			t.Add(d.Direction+" "+c.Name, c.Priority, rateOr(c.Min, "-"), c.caps(), c.Throughput.String(), c.Sojourn.String(), c.dropShare())
		}
	}
	return unlessEmpty(t)
}

func unlessEmpty(t table.Table) table.Table {
	if len(t) == 1 {
		return nil
	}
	return t
}

// Subtitle names the version and the times that the figures cover.
func (r *Report) Subtitle() string {
	text := fmt.Sprintf("aqmd %s, up %v.", r.Version, r.Uptime.duration().Round(time.Second))
	if window := r.Window.duration().Round(time.Second); window > 0 {
		text += fmt.Sprintf(" Rates and delays are of the last %.0f s.", window.Seconds())
	}
	if r.PathRTT != nil {
		text += " The round trip beyond aqmd is " + units.Delay(r.PathRTT.P50.duration()) + "."
	}
	return text
}

// String returns the report for a terminal.
func (r *Report) String() string {
	verdict, _ := r.Verdict()
	blocks := []string{verdict + ".\n" + r.Subtitle() + "\n"}
	for _, finding := range r.Findings() {
		blocks = append(blocks, "Problem: "+finding+"\n")
	}
	blocks = append(blocks, r.culprits()...)
	blocks = append(blocks, r.CallSummary()+"\n")
	if calls := r.callTable(); calls != nil {
		blocks = append(blocks, calls.String())
	}
	blocks = append(blocks, r.Overview().String(), strings.Join(slices.Concat(r.homeSentences(), r.AutoRates(), r.Settings()), "\n")+"\n")
	for _, t := range []table.Table{r.ClassTable(), r.tinTable(), r.hostTable()} {
		if t != nil {
			blocks = append(blocks, t.String())
		}
	}
	for _, note := range r.Notes {
		blocks = append(blocks, note+"\n")
	}
	return strings.Join(blocks, "\n")
}
