package leases

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"aqmd/internal/config/uci"
	"aqmd/internal/text/textfile"
	"aqmd/units"
)

// usualPlaces is where Debian, Fedora, OpenWrt and Pi-hole keep the files. The static hosts come last, and so win.
var usualPlaces = []string{
	"/var/lib/dhcp/dhcpd.leases", "/var/lib/dhcpd/dhcpd.leases",
	"/var/lib/kea/kea-leases4.csv", "/var/lib/kea/kea-leases6.csv",
	"/tmp/hosts/odhcpd", "/tmp/odhcpd.leases",
	"/etc/pihole/dhcp.leases", "/tmp/dhcp.leases", "/var/lib/dnsmasq/dnsmasq.leases", "/var/lib/misc/dnsmasq.leases",
	"/etc/config/dhcp",
}

const (
	// maxFileSize holds some ten thousand leases.
	maxFileSize = 4 * units.MiB
	// maxLine is far beyond a lease's.
	maxLine = 64 * units.KiB
)

// Read returns the leases that hold now, from the given files or else from the usual ones.
// With an error it still returns what the other files say. It is an error for a given file to have no name.
func Read(paths []string, now time.Time) (Leases, error) {
	var all []Host
	var failures []error
	for _, path := range orUsual(paths) {
		hosts, err := readFile(path)
		all = append(all, hosts...)
		switch {
		case len(paths) == 0 && errors.Is(err, fs.ErrNotExist):
		case err != nil:
			failures = append(failures, err)
		case len(paths) > 0 && len(newLeases(hosts, now).Names()) == 0:
			failures = append(failures, noNames(path, hosts))
		}
	}
	return newLeases(all, now), errors.Join(failures...)
}

func noNames(path string, hosts []Host) error {
	if len(hosts) == 0 {
		return fmt.Errorf("%s gives no names: it has no lease of dnsmasq, odhcpd, Kea or ISC dhcpd, and no static host of OpenWrt", path)
	}
	return fmt.Errorf("%s gives no names: its leases have ended, or have none", path)
}

func orUsual(paths []string) []string {
	if len(paths) == 0 {
		return usualPlaces
	}
	return paths
}

// Version returns a text that changes whenever one of the files does.
func Version(paths []string) string {
	var version strings.Builder
	for _, path := range orUsual(paths) {
		if info, err := os.Stat(path); err == nil {
			fmt.Fprintln(&version, path, info.Size(), info.ModTime().UnixNano())
		}
	}
	return version.String()
}

func readFile(path string) ([]Host, error) {
	text, err := readText(path)
	switch {
	case err != nil:
		return nil, err
	case isKea(text):
		return readKeaFiles(path, text), nil
	case uci.Detect(text):
		hosts, err := staticHosts(text)
		if err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		return hosts, nil
	case isISC(text):
		return iscHosts(text), nil
	}
	return lineHosts(text), nil
}

func readText(path string) (string, error) {
	// Anyone may put a file in /tmp, and opening a pipe there must not wait.
	file, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NONBLOCK, 0)
	if err != nil {
		return "", err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return "", err
	}
	if !info.Mode().IsRegular() || units.Bytes(info.Size()) > maxFileSize {
		return "", fmt.Errorf("%s is not a plain file of at most %v", path, maxFileSize)
	}
	content, err := io.ReadAll(textfile.NewReader(io.LimitReader(file, int64(maxFileSize))))
	text := string(content)
	if slices.ContainsFunc(strings.Split(text, "\n"), func(line string) bool { return units.Bytes(len(line)) > maxLine }) {
		return "", fmt.Errorf("%s has a line that is too long for a lease", path)
	}
	return text, err
}
