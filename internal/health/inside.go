package health

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"aqmd/internal/quality"
	"aqmd/packet"
	"aqmd/units"
)

// slowNeeded is how many of the last intervals must show a device's queue. Each device is judged alone.
const slowNeeded = 4

// SlowDevice is one whose packets queue between it and the router.
type SlowDevice struct {
	Device quality.Device
	Delay  time.Duration
}

// SlowDevices returns those for which SlowInside holds, the slowest first. The caller must not change them.
func (m *Monitor) SlowDevices() []SlowDevice { return m.slow }

func (m *Monitor) findSlowDevices() {
	delays := map[quality.Device][]time.Duration{}
	for _, i := range m.recent {
		for device, delay := range i.SlowDevices {
			delays[device] = append(delays[device], delay)
		}
	}
	var slow []SlowDevice
	for device, showing := range delays {
		held := slices.ContainsFunc(m.slow, func(s SlowDevice) bool { return s.Device == device })
		if holds(len(showing), slowNeeded, held) {
			slow = append(slow, SlowDevice{Device: device, Delay: units.Percentile(showing, 0.5)})
		}
	}
	slices.SortFunc(slow, func(a, b SlowDevice) int { return cmp.Compare(b.Delay, a.Delay) })
	m.slow = slow
}

// ExplainSlowInside returns the text of that problem, which must hold. With a nil nameOf it names no device, for anyone who can reach the page.
func (m *Monitor) ExplainSlowInside(nameOf func(quality.Device) string) string {
	const mostNamed = 5
	who := `a device, which "aqmd status" names`
	if nameOf != nil {
		var names []string
		for _, s := range m.slow[:min(len(m.slow), mostNamed)] {
			names = append(names, nameOf(s.Device))
		}
		who = strings.Join(names, " and ")
	}
	cure := "move it closer to the access point, or use a cable"
	if m.Direction == packet.Download {
		cure += `; or set download = { max_each = "auto" } in a class for it, and in each earlier class that takes its downloads`
	}
	return fmt.Sprintf("the %s waits about %s between the router and %s, most likely in its Wi-Fi: %s", m.Direction, units.Delay(m.slow[0].Delay), who, cure)
}
