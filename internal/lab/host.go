// Package lab builds small networks in namespaces of its own, and loads and
// measures them, for the demo, the tests and the benchmark.
//
// The namespaces have no names: they last while a process holds them, so even
// a killed lab leaves nothing behind.
package lab

import (
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"runtime"
	"strings"
	"syscall"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// Host is a network namespace.
type Host struct {
	// Netlink acts within the namespace.
	Netlink *netlink.Handle
	ns      netns.NsHandle
}

// NewHost returns a namespace with only loopback, which forwards and needs no
// time to settle its IPv6 addresses.
func NewHost() (*Host, error) {
	h := new(Host)
	err := restoringNamespace(func() (err error) {
		h.ns, err = netns.New()
		if errors.Is(err, unix.EPERM) {
			return errors.New("making network namespaces needs root: use sudo")
		} else if err != nil {
			return fmt.Errorf("make a network namespace (the kernel needs CONFIG_NET_NS): %w", err)
		}
		h.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		return err
	})
	if err != nil {
		return nil, err
	}
	// A kernel without IPv6 still serves the demo.
	_ = h.Sysctl("net/ipv6/conf/default/accept_dad=0", "net/ipv6/conf/all/accept_dad=0", "net/ipv6/conf/all/forwarding=1")
	if err := errors.Join(h.Sysctl("net/ipv4/ip_forward=1", "net/ipv4/tcp_no_metrics_save=1"), h.Up("lo")); err != nil {
		h.Close()
		return nil, err
	}
	return h, nil
}

// Close lets go of the namespace.
func (h *Host) Close() {
	h.Netlink.Close()
	_ = h.ns.Close()
}

func restoringNamespace(f func() error) error {
	runtime.LockOSThread()
	original, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return fmt.Errorf("find this thread's network namespace: %w", err)
	}
	defer func() { _ = original.Close() }()
	result := f()
	if err := netns.Set(original); err != nil && result == nil {
		// The thread stays locked, so nothing else runs in the wrong namespace.
		return fmt.Errorf("return from a network namespace: %w", err)
	}
	runtime.UnlockOSThread()
	return result
}

// Do runs f within the namespace. Sockets and processes that f makes stay there.
func (h *Host) Do(f func() error) error {
	return restoringNamespace(func() error {
		if err := netns.Set(h.ns); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return f()
	})
}

// Sysctl applies settings such as "net/ipv4/tcp_ecn=1".
func (h *Host) Sysctl(settings ...string) error {
	return h.Do(func() error {
		for _, setting := range settings {
			name, value, _ := strings.Cut(setting, "=")
			if err := os.WriteFile("/proc/sys/"+name, []byte(value), 0); err != nil {
				return err
			}
		}
		return nil
	})
}

// Start starts cmd within the namespace. It dies with this process, and does not get the terminal's signals.
func (h *Host) Start(cmd *exec.Cmd) error {
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL, Setpgid: true}
	return h.Do(cmd.Start)
}

// Run runs a program within the namespace, and returns all that it printed.
func (h *Host) Run(name string, args ...string) (string, error) {
	var output strings.Builder
	cmd := exec.Command(name, args...)
	cmd.Stdout, cmd.Stderr = &output, &output
	err := h.Start(cmd)
	if err == nil {
		err = cmd.Wait()
	}
	if err != nil {
		err = fmt.Errorf("%s: %w: %s", cmd, err, output.String())
	}
	return output.String(), err
}

// Output runs a program within the namespace, and returns its standard output.
func (h *Host) Output(name string, args ...string) (output []byte, err error) {
	err = h.Do(func() error {
		output, err = exec.Command(name, args...).Output()
		return err
	})
	return output, err
}

// Up brings an interface up, with the given addresses in CIDR form.
func (h *Host) Up(name string, addresses ...string) error {
	link, err := h.Netlink.LinkByName(name)
	if err != nil {
		return fmt.Errorf("find %s: %w", name, err)
	}
	for _, text := range addresses {
		address, err := netlink.ParseAddr(text)
		if err == nil {
			err = unlessNoIPv6(text, h.Netlink.AddrAdd(link, address))
		}
		if err != nil {
			return fmt.Errorf("give %s the address %s: %w", name, text, err)
		}
	}
	return h.Netlink.LinkSetUp(link)
}

// Route sends a prefix to a gateway.
func (h *Host) Route(prefix, gateway string) error {
	destination, err := netlink.ParseIPNet(prefix)
	if err == nil {
		err = unlessNoIPv6(prefix, h.Netlink.RouteReplace(&netlink.Route{Dst: destination, Gw: net.ParseIP(gateway)}))
	}
	if err != nil {
		return fmt.Errorf("route %s to %s: %w", prefix, gateway, err)
	}
	return nil
}

func unlessNoIPv6(address string, err error) error {
	if strings.Contains(address, ":") && (errors.Is(err, unix.EOPNOTSUPP) || errors.Is(err, unix.EAFNOSUPPORT)) {
		return nil
	}
	return err
}

// Connect joins two hosts with a veth pair, which is still down.
func Connect(a *Host, aName string, b *Host, bName string) error {
	veth := netlink.NewVeth(netlink.NewLinkAttrs())
	veth.Name = aName
	veth.PeerName = bName
	veth.PeerNamespace = netlink.NsFd(b.ns)
	if err := a.Netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("make a veth pair (the kernel needs CONFIG_VETH): %w", err)
	}
	return nil
}
