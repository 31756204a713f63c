package tun

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"github.com/cilium/ebpf/rlimit"
	"golang.org/x/sys/unix"

	"aqmd/internal/detour"
	"aqmd/internal/netif"
)

// Requirement is something that steering needs from the host.
type Requirement struct {
	Name string
	// Check reports whether the host meets the requirement, and changes nothing. Its error names the cure.
	Check func() error
}

// Requirements lists what steering needs, the most basic first.
func Requirements() []Requirement {
	return []Requirement{
		{Name: "capabilities", Check: checkCapabilities},
		{Name: netif.ClonePath, Check: func() error {
			fd, err := openClone()
			if err != nil {
				return err
			}
			return unix.Close(fd)
		}},
		{Name: "eBPF", Check: checkBPF},
	}
}

func checkCapabilities() error {
	header := unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}
	var sets [2]unix.CapUserData
	if err := unix.Capget(&header, &sets[0]); err != nil {
		return fmt.Errorf("read this process's capabilities: %w", err)
	}
	has := func(capability int) bool { return sets[capability/32].Effective&(1<<(capability%32)) != 0 }
	var missing []string
	if !has(unix.CAP_NET_ADMIN) {
		missing = append(missing, "CAP_NET_ADMIN")
	}
	if !has(unix.CAP_BPF) && !has(unix.CAP_SYS_ADMIN) {
		missing = append(missing, "CAP_BPF")
	}
	if len(missing) > 0 {
		return fmt.Errorf("this process lacks %s: use sudo, or in a container add \"--cap-add NET_ADMIN --cap-add BPF\"",
			strings.Join(missing, " and "))
	}
	return nil
}

func openClone() (int, error) {
	fd, err := unix.Open(netif.ClonePath, unix.O_RDWR|unix.O_CLOEXEC, 0)
	switch {
	case err == nil:
		return fd, nil
	case errors.Is(err, unix.ENOENT), errors.Is(err, unix.ENODEV), errors.Is(err, unix.ENXIO):
		return 0, fmt.Errorf("%s is missing: run \"modprobe tun\", or in a container add \"--device %[1]s\" (%w)", netif.ClonePath, err)
	default:
		return 0, fmt.Errorf("cannot open %s: give it its usual mode with \"chmod 0666 %[1]s\", "+
			"or in a container add \"--device %[1]s\" (%w)", netif.ClonePath, err)
	}
}

func checkBPF() error {
	// Only kernels before 5.11 count maps as locked memory. If this call fails there, so does the load below.
	_ = rlimit.RemoveMemlock()
	if err := detour.CheckPrograms(); err != nil {
		return fmt.Errorf("the kernel refuses aqmd's eBPF program: it needs Linux 5.15 or later with CONFIG_BPF_SYSCALL, "+
			"and a container must allow the bpf system call (%w)", err)
	}
	return nil
}

// CheckClassifier tries the tc hooks on a device of its own, which is never up and is gone on return.
func CheckClassifier() error {
	device, err := OpenDevice(fmt.Sprint(netif.DevicePrefix, "-t", os.Getpid()), false)
	if err != nil {
		return err
	}
	return errors.Join(detour.CheckClassifier(device), device.Close())
}
