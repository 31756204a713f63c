package leases

import (
	"net/netip"
	"regexp"
	"strconv"
	"strings"
	"time"
)

var (
	iscBlock = regexp.MustCompile(`(?m)^\s*(lease|host)\s+\S+\s*\{`)
	iscToken = regexp.MustCompile(`"(?:[^"\\\n]|\\.)*"|#.*|[{};]|[^\s{};"#]+`)
)

func isISC(text string) bool { return iscBlock.MatchString(text) }

// iscHosts reads the "lease" blocks of dhcpd.leases, and the "host" blocks of that or of dhcpd.conf.
func iscHosts(text string) []Host {
	var journal []Host
	var words []string
	// depth counts the open braces from that of the latest host on.
	depth := 0
	for line := range strings.Lines(text) {
		for _, token := range iscToken.FindAllString(line, -1) {
			switch {
			case token[0] == '#':
				continue
			case token == "{" && depth > 0:
				depth++
			case token == "{":
				if h, ok := iscHost(words); ok {
					journal = append(journal, h)
					depth = 1
				}
			case token == "}":
				depth = max(depth-1, 0)
			case token == ";" && depth == 1:
				journal[len(journal)-1].applyISC(words)
			case token != ";":
				words = append(words, unquote(token))
				continue
			}
			words = words[:0]
		}
	}
	if depth > 0 {
		journal = journal[:len(journal)-1] // the server is still writing it
	}
	return latestByAddress(journal)
}

func unquote(token string) string {
	if text, err := strconv.Unquote(token); err == nil {
		return text
	}
	return strings.Trim(token, `"`)
}

// iscHost takes the words before a brace.
func iscHost(words []string) (h Host, ok bool) {
	if len(words) != 2 {
		return h, false
	}
	if words[0] == "host" {
		return Host{Name: words[1]}, true
	}
	address, err := netip.ParseAddr(words[1])
	return Host{Address: address}, words[0] == "lease" && err == nil
}

// applyISC takes one statement of a host's block.
func (h *Host) applyISC(words []string) {
	if len(words) == 0 {
		return
	}
	last := words[len(words)-1]
	switch words[0] {
	case "client-hostname":
		h.Name = last
	case "hardware":
		h.MAC = macOf(last)
	case "fixed-address":
		h.Address, _ = netip.ParseAddr(last) // a name in its place leaves the host to its MAC
	case "ends":
		if h.ends != longAgo {
			h.ends = iscTime(words[1:])
		}
	case "binding":
		if last != "active" && last != "bootp" {
			h.ends = longAgo
		}
	}
}

// iscTime reads "epoch SECONDS", or a weekday's number with a date and a time in UTC. It returns zero for "never".
func iscTime(words []string) time.Time {
	if len(words) < 2 {
		return time.Time{}
	}
	if seconds, err := strconv.ParseInt(words[1], 10, 64); err == nil {
		return time.Unix(seconds, 0)
	}
	ends, _ := time.Parse("2006/1/2 15:04:05", strings.Join(words[1:], " "))
	return ends
}
