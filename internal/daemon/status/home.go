package status

import (
	"fmt"
	"slices"
	"time"

	"aqmd/internal/quality"
	"aqmd/packet"
	"aqmd/units"
)

// Month is what the line has carried since the month began, by the WAN's own counters.
type Month struct {
	Since    time.Time   `json:"since"`
	Upload   units.Bytes `json:"upload_bytes"`
	Download units.Bytes `json:"download_bytes"`
}

// Quota is a class's.
type Quota struct {
	Class  string      `json:"class"`
	Since  time.Time   `json:"since"`
	Used   units.Bytes `json:"used_bytes"`
	Volume units.Bytes `json:"quota_bytes"`
	// Cap is over_quota, while that is in force.
	Cap units.Rate `json:"cap_bits_per_second,omitempty"`
}

func (r *Report) addHome(home *quality.Summary) {
	if home == nil {
		return
	}
	if home.Timed {
		r.InsideDelay = new(Seconds(home.Inside.Seconds()))
	}
	if !home.MonthStart.IsZero() {
		r.Month = &Month{Since: home.MonthStart, Upload: home.Month[packet.Upload], Download: home.Month[packet.Download]}
	}
	for _, q := range home.Quotas {
		r.Quotas = append(r.Quotas, Quota{Class: q.Class, Since: q.Since, Used: q.Used, Volume: q.Volume, Cap: q.Throttle})
	}
}

// homeSentences says how the home's own network is, how much has been used, and what is changed for a while.
func (r *Report) homeSentences() (sentences []string) {
	if r.InsideDelay != nil {
		sentences = append(sentences, "Between the router and the slowest device, packets queue for "+units.Delay(r.InsideDelay.duration())+".")
	} else if slices.ContainsFunc(r.Directions, func(d Direction) bool { return len(d.Hosts) > 0 }) {
		sentences = append(sentences, "Nothing shows the delay between the router and the devices at the moment: that needs TCP traffic.")
	}
	return slices.Concat(sentences, r.VolumeSentences(), r.Changes.Sentences())
}

// VolumeSentences says how much has been used. It names no device.
func (r *Report) VolumeSentences() (sentences []string) {
	const day = "2 January"
	if m := r.Month; m != nil {
		sentences = append(sentences, fmt.Sprintf("aqmd has counted %s on the line in the month from %s.", (m.Upload+m.Download).Volume(), m.Since.Format(day)))
	}
	for _, q := range r.Quotas {
		text := fmt.Sprintf("The class %q has used %s of its %s since %s", q.Class, q.Used.Volume(), q.Volume.Volume(), q.Since.Format(day))
		if q.Cap != 0 {
			text += ", and is held to " + q.Cap.String()
		}
		sentences = append(sentences, text+".")
	}
	return sentences
}
