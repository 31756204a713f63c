// Package home turns what the packet loops have counted by address and connection into what a household asks:
// which device has used how much, how its calls fare, and where the trouble is.
package home

import (
	"slices"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/snapshot"
	"aqmd/internal/history"
	"aqmd/internal/quality"
	"aqmd/internal/quality/meter"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

const (
	// recentSeconds is how many the present rates and delays are taken from, as in the status.
	recentSeconds = 5
	// leastReadings of the path's queue make a second's mean worth judging by.
	leastReadings = 5
)

// Watcher follows one home. It is for one goroutine at a time.
type Watcher struct {
	config      *config.Config
	directory   directory
	judge       quality.Judge
	holds       holds
	silentCalls silentCalls
	// These have come since the latest second ended.
	downloadReports []meter.Report
	insideDelays    map[quality.Device]quality.InsideDelay

	recent []*second
	totals totals
}

// NewWatcher returns one that needs Use first.
func NewWatcher(n Neighbours) *Watcher {
	return &Watcher{
		directory:    directory{neighbours: n, entries: map[packet.Addr]entry{}},
		insideDelays: map[quality.Device]quality.InsideDelay{},
	}
}

// Use takes new settings, and keeps c.
func (w *Watcher) Use(c *config.Config) {
	w.config = c
	w.directory.leaseFiles = c.Leases
	w.directory.readAt, w.directory.leasesVersion = 0, ""
	w.holds.forgetUncapped()
}

// takeReports takes the download's, and returns the delays that they show.
func (w *Watcher) takeReports(now units.Time, clock time.Time, reports []meter.Report) map[quality.Device]quality.InsideDelay {
	w.directory.advance(now, clock)
	w.downloadReports = append(w.downloadReports, reports...)
	delays := quality.InsideDelays(reports, w.directory.deviceOf)
	delete(delays, quality.Router) // it has no network of its own to cross
	for device, delay := range delays {
		if earlier, known := w.insideDelays[device]; !known || delay.Delay < earlier.Delay {
			w.insideDelays[device] = delay
		}
	}
	return delays
}

// Interval is about a second. Its arrays are indexed by packet.Direction.
type Interval struct {
	Before, Now *snapshot.Snapshot
	// Down is set while the line is dead.
	Down          bool
	UploadReports []meter.Report
	// These are as in quality.DirectionEvidence.
	Lone, Contested [2]bool
	SlowHosts       [2]map[packet.Addr]time.Duration
}

// second is what an Interval has shown.
type second struct {
	length  time.Duration
	verdict quality.Verdict
	devices map[quality.Device]*deviceSecond
	// unknown is the traffic of no known device.
	unknown history.Volume
	calls   map[snapshot.CallEnds][2]snapshot.Reception
	// silent has the calls of which nothing arrives any more.
	silent []snapshot.CallEnds
}

// deviceSecond is one device's part, with all its addresses together.
type deviceSecond struct {
	history.Device
	// uses is indexed by packet.Direction. The Class of each is that of the device's busiest address.
	uses [2]inside.Use
}

func (d *deviceSecond) volume() history.Volume {
	return history.Volume{d.uses[0].Sent, d.uses[1].Sent}
}

func (d *deviceSecond) heavier() packet.Direction {
	if d != nil && d.uses[packet.Upload].Sent > d.uses[packet.Download].Sent {
		return packet.Upload
	}
	return packet.Download
}

// Observe ends a second, and returns its part of the history. The caller adds the times, the line's bytes and the conditions.
func (w *Watcher) Observe(in *Interval) *history.Second {
	s := &second{length: in.Now.Time.Sub(in.Before.Time)}
	w.sortUses(s, in)
	reports := [2][]meter.Report{packet.Upload: in.UploadReports, packet.Download: w.downloadReports}
	evidence := quality.Evidence{
		Down: in.Down, Inside: w.insideDelays, DeviceOf: w.directory.deviceOf,
		Own:     append(w.ownFindings(s, in), w.observeSilentCalls(s, in)...),
		Heavier: func(device quality.Device) packet.Direction { return s.devices[device].heavier() },
	}
	for _, d := range packet.Directions {
		evidence.Directions[d] = evidenceOf(in, d, reports[d])
	}
	s.verdict = w.judge.Observe(&evidence)
	s.calls = receptionsOf(reports)
	w.downloadReports, w.insideDelays = nil, map[quality.Device]quality.InsideDelay{}
	w.recent = append(w.recent[max(len(w.recent)+1-recentSeconds, 0):], s)
	w.totals.add(s, w.directory.now, w.config.DeviceMetrics)

	record := &history.Second{Length: s.length, Verdict: s.verdict, Unknown: s.unknown, Classes: classVolumes(in)}
	for _, device := range s.devices {
		record.Devices = append(record.Devices, history.DeviceUse{Device: device.Device, Volume: device.volume()})
	}
	return record
}

// sortUses gives each address's traffic to its device.
func (w *Watcher) sortUses(s *second, in *Interval) {
	s.devices = map[quality.Device]*deviceSecond{}
	seesUploads := in.Now.Direction(packet.Upload).Name != ""
	for _, d := range packet.Directions {
		if in.Before.Direction(d).Name == "" {
			continue // its counts have not been taken before, and are not of this second
		}
		for address, use := range in.Now.Usage[d].Since(in.Before.Usage[d]) {
			// Where uploads are not seen, more than stray small packets show that someone is there.
			if address != (packet.Addr{}) && (d == packet.Upload || !seesUploads && use.Light < use.SentPackets) {
				w.directory.noteAlive(address)
			}
			if address == (packet.Addr{}) || !w.directory.exists(address) {
				s.unknown[d] += use.Sent
				continue
			}
			device := w.deviceIn(s, address)
			device.uses[d] = device.uses[d].Plus(use)
		}
	}
	classes := w.config.Classes()
	for _, device := range s.devices {
		if place := int(device.uses[device.heavier()].Class); place < len(classes) {
			device.Class = classes[place].Name
		}
	}
}

func (w *Watcher) deviceIn(s *second, address packet.Addr) *deviceSecond {
	id := w.directory.deviceOf(address)
	if s.devices[id] == nil {
		s.devices[id] = &deviceSecond{Device: history.Device{ID: id}}
	}
	device := s.devices[id]
	if !slices.Contains(device.Addresses, address) {
		device.Addresses = append(device.Addresses, address)
	}
	if device.Name == "" {
		device.Name = w.directory.nameOf(id, address)
	}
	return device
}

func evidenceOf(in *Interval, d packet.Direction, reports []meter.Report) quality.DirectionEvidence {
	was, is := in.Before.Direction(d), in.Now.Direction(d)
	e := quality.DirectionEvidence{
		Reports: reports, Lone: in.Lone[d], Contested: in.Contested[d],
		SlowHosts: in.SlowHosts[d], Incomplete: hasMissedPackets(was, is),
	}
	if was.Name == "" || is.Name == "" {
		return e
	}
	sojourn, queue := is.Sojourn.Since(&was.Sojourn), is.PathQueue.Since(&was.PathQueue)
	e.Wait = sojourn.Mean()
	if queue.Count() >= leastReadings {
		e.Queue, e.QueueKnown = queue.Mean(), true
	}
	return e
}

// classVolumes goes by the names, since a reload may change the classes' places.
func classVolumes(in *Interval) map[string]history.Volume {
	volumes := map[string]history.Volume{}
	for _, d := range packet.Directions {
		was, is := in.Before.Direction(d), in.Now.Direction(d)
		for i := range is.Classes {
			class := &is.Classes[i]
			if sent := sentSince(was, class); sent > 0 && class.Class != qdisc.DefaultClass {
				volume := volumes[class.Class]
				volume[d] = sent
				volumes[class.Class] = volume
			}
		}
	}
	return volumes
}

// sentSince returns what a class has sent since its direction was as in was.
func sentSince(was *snapshot.Direction, class *qdisc.ClassStats) units.Bytes {
	for i := range was.Classes {
		if earlier := &was.Classes[i]; earlier.Class == class.Class {
			return max(class.Sent.Bytes-earlier.Sent.Bytes, 0)
		}
	}
	return 0
}

func receptionsOf(reports [2][]meter.Report) map[snapshot.CallEnds][2]snapshot.Reception {
	calls := map[snapshot.CallEnds][2]snapshot.Reception{}
	for _, d := range packet.Directions {
		for i := range reports[d] {
			if r := &reports[d][i]; r.Call != (meter.Count{}) {
				ends := snapshot.CallEnds{Device: r.Device, Remote: r.Remote}
				both := calls[ends]
				both[d] = both[d].Plus(snapshot.Reception{Count: r.Call, Jitter: r.Jitter})
				calls[ends] = both
			}
		}
	}
	return calls
}

// Label returns what to call a device that has lately had traffic.
func (w *Watcher) Label(id quality.Device) string {
	for _, s := range slices.Backward(w.recent) {
		if device := s.devices[id]; device != nil {
			return device.Label()
		}
	}
	return (&history.Device{ID: id, Name: w.directory.nameOf(id, id.Address)}).Label()
}

// Addresses returns those that a device has used in the last seconds.
func (w *Watcher) Addresses(id quality.Device) (all []packet.Addr) {
	for _, s := range w.recent {
		if device := s.devices[id]; device != nil {
			all = append(all, device.Addresses...)
		}
	}
	slices.SortFunc(all, func(a, b packet.Addr) int { return slices.Compare(a[:], b[:]) })
	return slices.Compact(all)
}
