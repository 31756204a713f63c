package quality

import (
	"time"

	"aqmd/internal/quality/meter"
	"aqmd/units"
)

// Activity is what a device has done in the last seconds. Its arrays are indexed by packet.Direction.
type Activity struct {
	Rates [2]units.Rate
	// Waits is the means in aqmd's queues.
	Waits [2]time.Duration
	// Inside counts only if Timed is set.
	Inside time.Duration
	Timed  bool
	// HeldTo is its Hold's rate.
	HeldTo units.Rate
}

// Summary is how the home fares. Its counts run from the start, and its arrays are indexed by packet.Direction.
type Summary struct {
	// Loss and CallLoss are as in Figures.
	Loss, CallLoss [2]meter.Count
	// Troubled has for how long there has been a symptom at each of the Places.
	Troubled map[Cause]time.Duration

	// These are of the last seconds. Inside is the longest delay of any device, and counts only if Timed is set.
	Calls  int
	Jitter [2]time.Duration
	Inside time.Duration
	Timed  bool

	// Month is what the line has carried since MonthStart, which is zero until the history has been read.
	Month      [2]units.Bytes
	MonthStart time.Time
	Quotas     []QuotaUse
	// Unsaved is set while the history cannot be written.
	Unsaved bool

	// Devices is empty unless a setting asks for it.
	Devices []DeviceSeries
}

// QuotaUse is a class's quota.
type QuotaUse struct {
	Class        string
	Used, Volume units.Bytes
	// Since is when the period began.
	Since time.Time
	// Throttle is the cap while the quota is used up, or 0.
	Throttle units.Rate
}

// IsUsedUp reports whether the class has had its volume.
func (q QuotaUse) IsUsedUp() bool { return q.Used >= q.Volume }

// DeviceSeries is the metrics of all devices with one name.
type DeviceSeries struct {
	Name  string
	Bytes [2]units.Bytes
	// Inside counts only if Timed is set.
	Inside time.Duration
	Timed  bool
}
