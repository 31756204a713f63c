package leases

import (
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

func isKea(text string) bool { return strings.HasPrefix(strings.TrimSpace(text), "address,") }

// readKeaFiles takes the text of the file that Kea writes to. Each hour Kea
// moves the leases on to files beside it, and begins that one afresh.
func readKeaFiles(path, text string) []Host {
	var journal []Host
	for _, suffix := range []string{".2", ".1", ".completed"} {
		if earlier, err := readText(path + suffix); err == nil {
			journal = append(journal, keaJournal(earlier)...)
		}
	}
	return latestByAddress(append(journal, keaJournal(text)...))
}

// keaJournal reads rows of IPv4 or of IPv6. Kea quotes no cell, and writes a comma within one as "&#x2c".
func keaJournal(text string) (journal []Host) {
	header, rows, _ := strings.Cut(strings.TrimSpace(text), "\n")
	columns := strings.Split(strings.TrimSpace(header), ",")
	for row := range strings.Lines(rows) {
		cells := strings.Split(strings.TrimSpace(row), ",")
		cell := func(column string) string {
			at := slices.Index(columns, column)
			if at < 0 || at >= len(cells) {
				return ""
			}
			return strings.ReplaceAll(cells[at], "&#x2c", ",")
		}
		address, addressErr := netip.ParseAddr(cell("address"))
		end, endErr := strconv.ParseInt(cell("expire"), 10, 64)
		const delegatedPrefix, assigned = "2", "0"
		if addressErr != nil || endErr != nil || cell("lease_type") == delegatedPrefix {
			continue
		}
		h := Host{Name: cell("hostname"), MAC: macOf(cell("hwaddr")), Address: address, ends: time.Unix(end, 0)}
		if state := cell("state"); cell("valid_lifetime") == "0" || state != assigned && state != "" {
			h.ends = longAgo
		}
		journal = append(journal, h)
	}
	return journal
}
