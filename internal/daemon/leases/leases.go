// Package leases reads the names and addresses of hosts from dnsmasq's file of DHCP leases.
package leases

import (
	"bufio"
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os"
	"strconv"
	"strings"
	"syscall"
	"time"
	"unicode"

	"aqmd/internal/text/textfile"
	"aqmd/packet"
	"aqmd/units"
)

// usualPlaces is where Debian, Fedora, OpenWrt and Pi-hole keep the file.
var usualPlaces = []string{"/var/lib/misc/dnsmasq.leases", "/var/lib/dnsmasq/dnsmasq.leases", "/tmp/dhcp.leases", "/etc/pihole/dhcp.leases"}

const (
	// maxFileSize holds some ten thousand leases.
	maxFileSize = units.MiB
	// maxName is in characters, and is the longest label of a name in the DNS.
	maxName = 63
)

// Leases is what the file says. The zero Leases knows no host.
type Leases struct {
	byAddress map[netip.Addr]string
	byMAC     map[packet.MAC]string
	ipv4      map[packet.MAC]netip.Addr
}

// Name returns the name of the host with an address, or "". An IPv6 address seldom has a lease, so it may go by its MAC.
func (l Leases) Name(address netip.Addr, mac packet.MAC) string {
	if address.Is4() {
		return l.byAddress[address]
	}
	return cmp.Or(l.byAddress[address], l.byMAC[mac])
}

// IPv4 returns the address that is leased to a MAC, if one is.
func (l Leases) IPv4(mac packet.MAC) (address netip.Addr, leased bool) {
	address, leased = l.ipv4[mac]
	return address, leased
}

// Read returns the leases that hold now. With an empty path it
// takes the first of the usual files that it can read, and there is no error.
func Read(path string, now time.Time) (Leases, error) {
	if path != "" {
		return readFile(path, now)
	}
	for _, usual := range usualPlaces {
		if all, err := readFile(usual, now); err == nil && len(all.byAddress) > 0 {
			return all, nil
		}
	}
	return Leases{}, nil
}

func readFile(path string, now time.Time) (Leases, error) {
	// Anyone may put a file in /tmp, and opening a pipe there must not wait.
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return Leases{}, err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return Leases{}, err
	}
	if !info.Mode().IsRegular() || units.Bytes(info.Size()) > maxFileSize {
		return Leases{}, fmt.Errorf("%s is not a plain file of at most %v", path, maxFileSize)
	}

	all := Leases{byAddress: map[netip.Addr]string{}, byMAC: map[packet.MAC]string{}, ipv4: map[packet.MAC]netip.Addr{}}
	lines := bufio.NewScanner(textfile.NewReader(io.LimitReader(file, int64(maxFileSize))))
	for lines.Scan() {
		all.add(strings.Fields(lines.Text()), now)
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return all, fmt.Errorf("%s has a line that is too long for a lease", path)
	}
	return all, lines.Err()
}

// add takes the fields of a line: when the lease ends, a MAC or a number for IPv6, the address, and the name or "*".
func (l Leases) add(fields []string, now time.Time) {
	if len(fields) < 4 {
		return
	}
	// On a box without a clock dnsmasq writes the lease's length in place of its end, and for an endless lease 0.
	const longestLength = 10 * 365 * 24 * 60 * 60
	end, endErr := strconv.ParseInt(fields[0], 10, 64)
	address, addressErr := netip.ParseAddr(fields[2])
	if endErr != nil || addressErr != nil || end > longestLength && end < now.Unix() {
		return
	}
	name := ""
	if fields[3] != "*" {
		name = harmless(fields[3])
	}
	l.byAddress[address] = name
	if mac, err := net.ParseMAC(fields[1]); err == nil && len(mac) == len(packet.MAC{}) && address.Is4() {
		l.byMAC[packet.MAC(mac)] = name
		l.ipv4[packet.MAC(mac)] = address
	}
}

// harmless replaces the characters that could steer a terminal, since a host chooses its own name.
func harmless(name string) string {
	kept := []rune(name)
	kept = kept[:min(len(kept), maxName)]
	for i, r := range kept {
		if !unicode.IsPrint(r) {
			kept[i] = unicode.ReplacementChar
		}
	}
	return string(kept)
}
