package lab

import (
	"io"

	"github.com/songgao/water"
)

// PlainIP is a Line without link headers, like ppp or WireGuard: two TUN
// devices, and goroutines that copy between them.
func PlainIP(router, modem *Host) (func(), error) {
	near, err := openDevice(router, WAN, water.TUN)
	if err != nil {
		return nil, err
	}
	far, err := openDevice(modem, ModemLine, water.TUN)
	if err != nil {
		_ = near.Close()
		return nil, err
	}
	go copyPackets(near, far)
	go copyPackets(far, near)
	return func() {
		_ = near.Close()
		_ = far.Close()
	}, nil
}

func openDevice(h *Host, name string, kind water.DeviceType) (device *water.Interface, err error) {
	err = h.Do(func() error {
		device, err = water.New(water.Config{DeviceType: kind, PlatformSpecificParams: water.PlatformSpecificParams{Name: name}})
		return err
	})
	return device, err
}

func copyPackets(to io.Writer, from io.Reader) {
	buf := make([]byte, 1<<16)
	for {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		_, _ = to.Write(buf[:n]) // a line that is down loses packets
	}
}
