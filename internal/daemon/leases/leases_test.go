package leases

import (
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"aqmd/packet"
)

var now = time.Unix(1_800_000_000, 0)

func write(t *testing.T, text string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), "dnsmasq.leases")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	return path
}

func TestNames(t *testing.T) {
	names, err := Read([]string{write(t, strings.Join([]string{
		"1800000100 02:00:00:00:00:01 192.168.1.1 laptop 01:02:00:00:00:00:01",
		"1800000100 02:00:00:00:00:02 192.168.1.2 * *",
		"1799999999 02:00:00:00:00:03 192.168.1.3 expired *",
		"0 02:00:00:00:00:04 192.168.1.4 endless *",
		"43200 02:00:00:00:00:05 192.168.1.5 clockless *",
		"1800000100 02:00:00:00:00:06 192.168.1.6 \x1b[2J<b>\u202e *",
		"1800000100 02:00:00:00:00:07 192.168.1.7 " + strings.Repeat("é", 500),
		"duid 00:01:00:01:2b:00:00:00:02:00:00:00:00:09",
		"1800000100 1234 2001:db8::8 phone 00:01",
		"1800000100 cut",
	}, "\r\n"))}, now)
	if err != nil {
		t.Fatal(err)
	}
	if address, _ := names.IPv4(packet.MAC{2, 0, 0, 0, 0, 2}); address != netip.MustParseAddr("192.168.1.2") {
		t.Errorf("the host without a name has %v", address)
	}
	laptop := packet.MAC{2, 0, 0, 0, 0, 1}
	for address, want := range map[string]string{
		"192.168.1.1": "laptop", "192.168.1.2": "", "192.168.1.3": "", "192.168.1.4": "endless", "192.168.1.5": "clockless",
		"192.168.1.6": "\ufffd[2J<b>\ufffd", "192.168.1.7": strings.Repeat("é", maxName), "2001:db8::8": "phone", "2001:db8::9": "laptop",
	} {
		if got := names.Name(netip.MustParseAddr(address), laptop); got != want {
			t.Errorf("%s is %q, want %q", address, got, want)
		}
	}
}

func TestWhatIsNoFileOfLeasesIsRefusedAtOnce(t *testing.T) {
	pipe := filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(pipe, 0o600); err != nil {
		t.Fatal(err)
	}
	for _, path := range []string{pipe, t.TempDir(), pipe + ".missing", write(t, strings.Repeat("\n", int(maxFileSize)+1)), write(t, strings.Repeat("x", 100_000))} {
		if _, err := Read([]string{path}, now); err == nil || !strings.Contains(err.Error(), path) {
			t.Errorf("%s: %v", path, err)
		}
	}
}
