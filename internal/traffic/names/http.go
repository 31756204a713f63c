package names

import (
	"bytes"
	"net"
	"strings"
)

// startsHTTP reports whether text begins as a request's method does.
func startsHTTP(text []byte) bool {
	const shortestMethod = len("GET")
	for _, letter := range text[:min(len(text), shortestMethod)] {
		if letter < 'A' || letter > 'Z' {
			return false
		}
	}
	return len(text) > 0
}

// nameInHTTP returns the host from the start of a request, or "" if that does not have it yet.
// net/http cannot do this, since it needs the header to its end, which long cookies put out of reach.
func nameInHTTP(text []byte) string {
	requestLine, header, _ := bytes.Cut(text, []byte("\n"))
	if !bytes.Contains(requestLine, []byte(" HTTP/1.")) {
		return ""
	}
	for {
		line, rest, whole := bytes.Cut(header, []byte("\n"))
		line = bytes.TrimSpace(line)
		if !whole || len(line) == 0 {
			return ""
		}
		if field, value, _ := bytes.Cut(line, []byte(":")); bytes.EqualFold(field, []byte("host")) {
			return clean(withoutPort(string(bytes.TrimSpace(value))))
		}
		header = rest
	}
}

func withoutPort(authority string) string {
	if host, _, err := net.SplitHostPort(authority); err == nil {
		return host
	}
	return strings.Trim(authority, "[]")
}
