// Package callmodel is the rate control of a modelled video call, for the simulator and for the lab's real packets.
// Like a real call it sends each picture as a burst, and lowers its rate when the receiver reports loss
// or a queue. It is simpler than any real one's control.
package callmodel

import (
	"time"

	"aqmd/units"
)

// What a call sends, and how often its receiver reports.
const (
	PictureEvery             = time.Second / 30
	MediaSize    units.Bytes = 1200
	ReportEvery              = 100 * time.Millisecond
)

// Gap returns the time between the packets of a picture. As in WebRTC, they leave at 2.5 times the mean rate.
func Gap(rate units.Rate) time.Duration { return rate.Scale(2.5).TimeFor(MediaSize) }

// Congested judges a report: the share of the packets that was lost, and the least time that one spent in a queue.
func Congested(lost float64, queue time.Duration) bool {
	return lost > 0.02 || queue > 30*time.Millisecond
}

// Adapt returns the rate after a report.
func Adapt(rate, highest units.Rate, congested bool) units.Rate {
	const (
		slowest = 100 * units.Kbit
		backOff = 0.85
		speedUp = 1.01 // about a tenth in a second
	)
	change := speedUp
	if congested {
		change = backOff
	}
	return min(max(rate.Scale(change), slowest), highest)
}
