package daemon

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/leases"
	"aqmd/internal/history"
	"aqmd/internal/history/answer"
	"aqmd/internal/quality"
	"aqmd/internal/text/suggest"
	"aqmd/packet"
)

// inquiry is what a question to the history needs of the daemon, so that the answer is found without its lock.
type inquiry struct {
	now        time.Time
	month      time.Time
	isOff      bool
	leaseFiles []string
	activities map[quality.Device]quality.Activity
}

func (d *daemon) inquire() *inquiry {
	d.lock.take()
	defer d.lock.release()
	now := d.localTime()
	return &inquiry{
		now: now, month: config.Month.Start(now, d.config.MonthStarts), isOff: d.config.State == config.StateOff,
		leaseFiles: d.config.Leases, activities: d.watcher.Activities(),
	}
}

var errHistoryOff = errors.New(`no history is kept, since state is "off"`)

// historyNotes says why the history may lack something.
func (d *daemon) historyNotes() (notes []string) {
	if err := d.keeper.Trouble(); err != nil {
		notes = append(notes, "The history is kept in memory only: "+strings.ReplaceAll(err.Error(), "\n", "; ")+".")
	}
	if path := d.keeper.SetAside(); path != "" {
		notes = append(notes, "The history was damaged, and may lack some of the past. The damaged file is kept as "+path+".")
	}
	return notes
}

// ask answers a question to the history.
func (d *daemon) ask(request *control.Request) (control.Response, error) {
	in := d.inquire()
	response := control.Response{Warnings: d.historyNotes()}
	if request.Discreet {
		response.Warnings = nil
	}
	if in.isOff && (request.Command != control.Why || request.At != nil && in.now.Sub(request.At.From) > time.Minute) {
		return response, errHistoryOff
	}
	about, _, err := d.findSubject(request.Device, in)
	if err != nil {
		return response, err
	}
	err = d.keeper.Read(func(l *history.Log) {
		about.Discreet = request.Discreet
		switch request.Command {
		case control.Timeline:
			response.Timeline = answer.TimelineUntil(l, in.now)
		case control.Why:
			response.Why = answer.Explain(l, request.SpanOr(in.now), about, in.now)
		case control.Events:
			response.Events = answer.EventsSince(l, request.SpanOr(time.Time{}).From, about, in.now.Location())
		default:
			response.Devices = answer.DevicesSince(l, request.SpanOr(in.month).From, about, in.activities)
		}
	})
	return response, err
}

// findSubject looks up a name, an address or a MAC. It also returns the devices of the history that go by it.
// A device that has had no traffic is not among those, and can still be asked about.
func (d *daemon) findSubject(text string, in *inquiry) (about answer.Subject, found []history.Device, err error) {
	text = strings.TrimSpace(text)
	if text == "" {
		return about, nil, nil
	}
	var known []history.Device
	if err := d.keeper.Read(func(l *history.Log) { known = l.Devices() }); err != nil {
		return about, nil, err
	}
	address, addressError := netip.ParseAddr(text)
	mac, macError := net.ParseMAC(text)
	leased, _ := leases.Read(in.leaseFiles, in.now) // "aqmd status" reports a file that cannot be read
	names, hosts := leased.Names(), leased.Named(text)
	about.Name = text
	// An address means the device that has it now, if one is using it.
	isHolder := func(device history.Device) bool {
		_, isActive := in.activities[device.ID]
		return isActive && slices.Contains(device.Addresses, packet.AddrOf(address))
	}
	if addressError == nil && slices.ContainsFunc(known, isHolder) {
		known = slices.DeleteFunc(known, func(device history.Device) bool { return !isHolder(device) })
	}
	for _, device := range known {
		names = append(names, device.Label())
		hasName := device.Name != "" && addressError != nil && leases.SameName(device.Name, text)
		hasAddress := addressError == nil && slices.Contains(device.Addresses, packet.AddrOf(address))
		hasMAC := slices.Equal(device.ID.MAC[:], mac) || slices.ContainsFunc(hosts, func(h leases.Host) bool {
			return addressError != nil && h.MAC != packet.MAC{} && h.MAC == device.ID.MAC
		})
		if hasName || hasAddress || hasMAC {
			found = append(found, device)
			about = answer.Subject{Name: device.Label(), IDs: append(about.IDs, device.ID)}
		}
	}
	for _, h := range hosts {
		id := quality.Device{MAC: h.MAC}
		if h.MAC == (packet.MAC{}) {
			id.Address = packet.AddrOf(h.Address)
		}
		if addressError != nil && !slices.Contains(about.IDs, id) {
			about.IDs = append(about.IDs, id)
		}
	}
	if len(found)+len(hosts) == 0 && addressError != nil && macError != nil {
		return about, nil, unknownDevice(text, names)
	}
	return about, found, nil
}

func unknownDevice(name string, known []string) error {
	if nearest, isNear := suggest.Nearest(name, known); isNear {
		return fmt.Errorf("no device is named %.64q: did you mean %q?", name, nearest)
	}
	return fmt.Errorf(`no device is named %.64q: "aqmd devices" lists them, and an address or a MAC will do too`, name)
}

// forget removes a device from the history, or with request.All everything.
func (d *daemon) forget(request *control.Request) (control.Response, error) {
	if request.All {
		d.forgetLive(nil)
		return control.Response{Text: "The whole history is forgotten, and the quotas start from nothing.\n"}, d.keeper.ForgetAll()
	}
	about, found, err := d.findSubject(request.Device, d.inquire())
	if err != nil {
		return control.Response{}, err
	}
	if len(found) == 0 {
		return control.Response{}, fmt.Errorf("the history has nothing about %.64q", request.Device)
	}
	d.forgetLive(found)
	response := control.Response{Text: about.Name + " is forgotten. It is listed again once it has traffic.\n"}
	if path := d.keeper.SetAside(); path != "" {
		response.Warnings = []string{"the damaged files in " + filepath.Dir(path) + " may still name it: remove them"}
	}
	return response, d.keeper.Forget(about.IDs)
}

func (d *daemon) forgetLive(devices []history.Device) {
	d.lock.take()
	defer d.lock.release()
	d.watcher.Forget(devices)
}
