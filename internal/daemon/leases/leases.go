// Package leases reads the names of hosts from dnsmasq's file of DHCP leases.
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

// Names is the names that hosts have given. The zero Names knows none.
type Names struct {
	byAddress map[netip.Addr]string
	byMAC     map[packet.MAC]string
}

// Of returns the name of the host with an address, or "". An IPv6 address seldom has a lease, so it may go by its MAC.
func (n Names) Of(address netip.Addr, mac packet.MAC) string {
	if address.Is4() {
		return n.byAddress[address]
	}
	return cmp.Or(n.byAddress[address], n.byMAC[mac])
}

// Read returns the names of the leases that hold now. With an empty path it
// takes the first of the usual files that it can read, and there is no error.
func Read(path string, now time.Time) (Names, error) {
	if path != "" {
		return readFile(path, now)
	}
	for _, usual := range usualPlaces {
		if names, err := readFile(usual, now); err == nil && len(names.byAddress) > 0 {
			return names, nil
		}
	}
	return Names{}, nil
}

func readFile(path string, now time.Time) (Names, error) {
	// Anyone may put a file in /tmp, and opening a pipe there must not wait.
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return Names{}, err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return Names{}, err
	}
	if !info.Mode().IsRegular() || units.Bytes(info.Size()) > maxFileSize {
		return Names{}, fmt.Errorf("%s is not a plain file of at most %v", path, maxFileSize)
	}

	names := Names{byAddress: map[netip.Addr]string{}, byMAC: map[packet.MAC]string{}}
	lines := bufio.NewScanner(textfile.NewReader(io.LimitReader(file, int64(maxFileSize))))
	for lines.Scan() {
		names.add(strings.Fields(lines.Text()), now)
	}
	if errors.Is(lines.Err(), bufio.ErrTooLong) {
		return names, fmt.Errorf("%s has a line that is too long for a lease", path)
	}
	return names, lines.Err()
}

// add takes the fields of a line: when the lease ends, a MAC or a number for IPv6, the address, and the name or "*".
func (n Names) add(fields []string, now time.Time) {
	if len(fields) < 4 || fields[3] == "*" {
		return
	}
	// On a box without a clock dnsmasq writes the lease's length in place of its end, and for an endless lease 0.
	const longestLength = 10 * 365 * 24 * 60 * 60
	end, endErr := strconv.ParseInt(fields[0], 10, 64)
	address, addressErr := netip.ParseAddr(fields[2])
	if endErr != nil || addressErr != nil || end > longestLength && end < now.Unix() {
		return
	}
	name := harmless(fields[3])
	n.byAddress[address] = name
	if mac, err := net.ParseMAC(fields[1]); err == nil && len(mac) == len(packet.MAC{}) {
		n.byMAC[packet.MAC(mac)] = name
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
