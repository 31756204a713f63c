// Package detour takes one direction of a WAN through a TAP device and back, in a way that fails open.
//
// An eBPF program on the WAN's tc hook redirects each frame to the device, but only while the
// device exists and its reader keeps renewing a lease. A frame that is written back goes on from
// where it was taken. If the reader dies or hangs, frames simply stay on their usual way.
//
// A [Port] is the reader's end. An [Observer] samples the headers of both directions.
package detour

import (
	"github.com/cilium/ebpf"

	"aqmd/internal/detour/bpf"
	"aqmd/packet"
)

// programContext is what a program is loaded with. Either of the maps may be nil.
type programContext struct {
	settings bpf.Settings
	port     *bpf.PortMaps
	observer *bpf.ObserverMaps
}

func settingsFor(link packet.Link, d packet.Direction) bpf.Settings {
	return bpf.Settings{Download: d == packet.Download, RawIP: link == packet.RawIP}
}

func (c programContext) load(name bpf.Program) (*ebpf.Program, error) {
	return bpf.Load(name, c.settings, c.port, c.observer)
}

// ForgetPrograms frees the megabyte that is needed only to load programs. A later load takes it again.
func ForgetPrograms() { bpf.Forget() }

// CheckPrograms reports whether the kernel takes the largest of the programs.
func CheckPrograms() error {
	program, err := programContext{}.load(bpf.Divert)
	if err != nil {
		return err
	}
	return program.Close()
}

// CheckClassifier tries a tc hook on a device, which the caller then closes.
func CheckClassifier(device Device) error {
	return hook{index: device.Index(), direction: packet.Upload}.attach(bpf.Guard, programContext{})
}
