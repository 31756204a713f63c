package answer

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"aqmd/internal/history"
	"aqmd/internal/quality"
	"aqmd/internal/render/table"
	"aqmd/internal/text/when"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// Device is one in the home. Its rates and delays are of the last seconds.
type Device struct {
	// Name and MAC are empty if they are not known.
	Name      string       `json:"name"`
	MAC       string       `json:"mac"`
	Addresses []netip.Addr `json:"addresses"`
	Class     string       `json:"class"`

	Uploaded   units.Bytes `json:"upload_bytes"`
	Downloaded units.Bytes `json:"download_bytes"`

	UploadRate   units.Rate `json:"upload_bits_per_second"`
	DownloadRate units.Rate `json:"download_bits_per_second"`
	// These are the means in aqmd's queues.
	UploadDelay   Seconds `json:"upload_delay_seconds"`
	DownloadDelay Seconds `json:"download_delay_seconds"`
	// InsideDelay is the queueing between the router and the device. It is nil if nothing shows it.
	InsideDelay *Seconds `json:"inside_delay_seconds"`
	// HeldTo is the cap that max_each = "auto" has found.
	HeldTo units.Rate `json:"held_to_bits_per_second,omitempty"`

	// Label is the name, or else an address.
	Label string `json:"label"`
}

// Devices is who has moved how much.
type Devices struct {
	// From is when the counts begin.
	From time.Time `json:"from"`
	// List has the busiest first.
	List []Device `json:"list"`
	// Others is the traffic of the devices that are unknown or forgotten.
	Line   history.Volume `json:"line"`
	Others history.Volume `json:"others"`
}

// DevicesSince lists those that have had traffic since a time, with what present says of the last seconds.
func DevicesSince(l *history.Log, since time.Time, about Subject, present map[quality.Device]quality.Activity) *Devices {
	usage := l.Usage(since)
	all := &Devices{From: usage.From, List: []Device{}, Line: usage.Line, Others: usage.Others}
	for _, use := range usage.Devices {
		if !about.isAmong([]quality.Device{use.ID}) {
			continue
		}
		now := present[use.ID]
		d := Device{
			Name: use.Name, MAC: use.ID.HardwareAddress(), Addresses: []netip.Addr{}, Class: cmp.Or(use.Class, qdisc.DefaultClass), Label: use.Label(),
			Uploaded: use.Volume[packet.Upload], Downloaded: use.Volume[packet.Download],
			UploadRate: now.Rates[packet.Upload], DownloadRate: now.Rates[packet.Download], HeldTo: now.HeldTo,
			UploadDelay: secondsOf(now.Waits[packet.Upload]), DownloadDelay: secondsOf(now.Waits[packet.Download]),
		}
		if now.Timed {
			d.InsideDelay = new(secondsOf(now.Inside))
		}
		for _, address := range use.Addresses {
			d.Addresses = append(d.Addresses, address.IP())
		}
		slices.SortFunc(d.Addresses, netip.Addr.Compare)
		all.List = append(all.List, d)
	}
	return all
}

func (d *Device) isActive() bool { return d.UploadRate+d.DownloadRate > 0 }

func (d *Device) presentCells() []string {
	if !d.isActive() {
		return []string{"-", "-", "-", "-"}
	}
	inside := "not known"
	if d.InsideDelay != nil {
		inside = units.Delay(d.InsideDelay.duration())
	}
	return []string{d.DownloadRate.String(), d.UploadRate.String(), units.Delay(max(d.UploadDelay, d.DownloadDelay).duration()), inside}
}

// Table has a row for each device.
func (all *Devices) Table() table.Table {
	t := table.Table{{"Device", "down", "up", "down now", "up now", "delay in aqmd", "delay inside", "latest class"}}
	for i := range all.List {
		d := &all.List[i]
		t.Add(slices.Concat([]string{d.Label, d.Downloaded.Volume(), d.Uploaded.Volume()}, d.presentCells(), []string{d.Class})...)
	}
	return t
}

// Sentences returns a table for a terminal, with times in now's zone.
func (all *Devices) Sentences(now time.Time) string {
	line := fmt.Sprintf("Since %s the line has carried %s: %s down and %s up.\n", when.Format(all.From, now),
		all.Line.Total().Volume(), all.Line[packet.Download].Volume(), all.Line[packet.Upload].Volume())
	if len(all.List) == 0 {
		return line + "No device has had traffic in that time.\n"
	}
	t := all.Table()
	var notes strings.Builder
	for i := range all.List {
		d := &all.List[i]
		if d.HeldTo != 0 {
			fmt.Fprintf(&notes, "%s is held to %v, which is about what its own Wi-Fi carries.\n", d.Label, d.HeldTo)
		}
	}
	if all.Others != (history.Volume{}) {
		t.Add("others, or not known", all.Others[packet.Download].Volume(), all.Others[packet.Upload].Volume())
	}
	if slices.ContainsFunc(all.List, func(d Device) bool { return d.isActive() && d.InsideDelay == nil }) {
		notes.WriteString("The delay inside, between the router and a device, shows only while the device has TCP traffic.\n")
	}
	if notes.Len() == 0 {
		return line + "\n" + t.String()
	}
	return line + "\n" + t.String() + "\n" + notes.String()
}
