package status

import (
	"fmt"
	"time"

	"aqmd/units"
)

// Change is a device's being favoured or limited for a while.
type Change struct {
	Device string `json:"device"`
	// Kind is that of its event.
	Kind  string     `json:"kind"`
	Limit units.Rate `json:"limit_bits_per_second,omitempty"`
	Until time.Time  `json:"until"`
	// Class is the one that the device has meanwhile.
	Class string `json:"class"`
}

// Changes is those in force.
type Changes []Change

// State says what holds for the device.
func (c Change) State() string {
	if c.Limit == 0 {
		return "favoured until " + c.Until.Format("15:04")
	}
	return fmt.Sprintf("limited to %v until %s", c.Limit, c.Until.Format("15:04"))
}

// Sentences returns one for each.
func (all Changes) Sentences() (sentences []string) {
	for _, c := range all {
		sentences = append(sentences, c.Device+" is "+c.State()+".")
	}
	return sentences
}
