// Package history remembers what the line and the devices have done: events, quality and usage.
//
// A [Log] is a run of records in memory, exactly as in the file, and is passive. A [Keeper] feeds one, and keeps
// it on a disk that may be slow, full or damaged. docs/history.md describes the format.
package history

import (
	"time"

	"aqmd/internal/quality"
	"aqmd/packet"
	"aqmd/units"
)

// Volume is bytes, by packet.Direction.
type Volume [2]units.Bytes

// Plus returns the sum of v and other.
func (v Volume) Plus(other Volume) Volume { return Volume{v[0] + other[0], v[1] + other[1]} }

// Total returns both directions together.
func (v Volume) Total() units.Bytes { return v[0] + v[1] }

// Device is one in the home, as it was last seen.
type Device struct {
	ID quality.Device
	// Name and Class may be empty.
	Name, Class string
	// Addresses has the latest last.
	Addresses []packet.Addr
}

// Label returns the best that there is to call the device by.
func (d *Device) Label() string {
	switch {
	case d.Name != "":
		return d.Name
	case len(d.Addresses) == 0:
		return d.ID.String()
	}
	best := d.Addresses[len(d.Addresses)-1]
	for _, address := range d.Addresses {
		if address.Is4() {
			best = address
		}
	}
	return best.IP().String()
}

// DeviceUse is a device with its traffic.
type DeviceUse struct {
	Device
	Volume Volume
}

// Condition is something that can hold for a while, and then makes an event.
type Condition struct {
	Kind string
	// Each of these is zero for a condition that is not about one.
	Direction string
	Class     string
	Device    quality.Device
}

// Second is what about a second has brought.
type Second struct {
	// Time is its end, in the home's zone. Length is measured on a clock that is never set.
	Time   time.Time
	Length time.Duration

	Verdict quality.Verdict
	// Conditions has those that hold, each with how long it has held at least.
	Conditions map[Condition]time.Duration
	// EndedAgo has those that prove to have ended earlier than it seemed.
	EndedAgo map[Condition]time.Duration

	// Line is what the WAN has counted, and Unknown the traffic of no known device.
	Line, Unknown Volume
	Devices       []DeviceUse
	Classes       map[string]Volume

	// Month and Quotas, which goes by the classes' names, say from when the Totals count.
	Month  time.Time
	Quotas map[string]time.Time
}

// Totals is the traffic of the present periods.
type Totals struct {
	// Month is from when Line counts.
	Month time.Time
	Line  Volume
	// Quotas goes by the classes' names.
	Quotas map[string]units.Bytes
}
