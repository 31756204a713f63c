package traffic

import (
	"fmt"
	"net/netip"
	"time"

	"aqmd/internal/traffic/call"
	"aqmd/internal/traffic/names"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// MaxCaptured is the most connections of one capture. They take about 60 MB.
const MaxCaptured = 100_000

// Capture sorts recorded packets into connections, and judges them as the daemon would.
type Capture struct {
	// These may be set before the first Add. InHours takes the place of a class, and may be nil.
	Classes []qdisc.Class
	Sites   names.Rules
	InHours func(place int, at time.Time) bool

	names *names.Reader
	pool  packet.Pool
	// byUpload has each connection under the key of its uploads.
	byUpload map[packet.Key]*captured
}

// Packet is one recorded packet.
type Packet struct {
	Time units.Time
	// Start is the first bytes of the IP packet, and Len its whole length.
	Start []byte
	Len   units.Bytes
	// The MACs are zero if the capture has none.
	SrcMAC, DstMAC packet.MAC
}

type captured struct {
	inside      packet.Inside
	first, last units.Time
	// The arrays are indexed by packet.Direction.
	detectors  [2]call.Detector
	carried    [2]units.Bytes
	wasCall    bool
	uploadDSCP packet.DSCP
	site       *names.Site
	class      string
}

// Add takes the next packet, and passes over one that is not IP.
func (c *Capture) Add(recorded Packet) error {
	p := c.pool.Captured(packet.RawIP, recorded.Start, recorded.Len)
	defer c.pool.Release(p)
	f := p.Frame
	if f.Version == 0 {
		return nil
	}
	connection, d := c.find(f, &recorded)
	if len(c.byUpload) > MaxCaptured {
		return fmt.Errorf("it has more connections than the limit of %d: cut it into parts, as with \"editcap -c\"", MaxCaptured)
	}
	connection.first = min(connection.first, recorded.Time)
	connection.last = max(connection.last, recorded.Time)
	connection.carried[d] += recorded.Len

	detector := &connection.detectors[d]
	detector.ObserveFrame(f, recorded.Time)
	connection.wasCall = connection.wasCall || detector.HasMedia(recorded.Time)

	if d == packet.Upload {
		connection.uploadDSCP = f.DSCP()
	} else {
		f.Metadata.UploadDSCP = connection.uploadDSCP
	}
	c.readName(connection, d, &f.Headers, &recorded)
	f.Labels = c.Sites.SiteLabels(connection.site)
	if connection.wasCall {
		f.Labels |= c.Sites.CallLabels()
	}
	f.SetInside(d, connection.inside, 0)
	connection.class = c.classOf(f, recorded.Time)
	return nil
}

// readName keeps the first name that a connection states. It reads both directions alike, since the home's side is only a guess.
func (c *Capture) readName(connection *captured, d packet.Direction, h *packet.Headers, recorded *Packet) {
	if c.names == nil {
		c.names = names.NewReader()
	}
	if connection.site != nil && connection.site.Stated {
		return
	}
	c.names.ObserveDownload(recorded.Time, h, recorded.Start)
	site := c.names.ObserveUpload(recorded.Time, h, recorded.Start)
	// The DNS counts as it stood when the connection began.
	if isFirst := connection.carried[d] == recorded.Len; site == nil && d == packet.Upload && isFirst {
		site = c.names.SiteOf(recorded.Time, h.Key)
	}
	if site.Outranks(connection.site) {
		connection.site = site
	}
}

// find returns a frame's connection, which may be new, and the frame's direction in it.
func (c *Capture) find(f *packet.Frame, recorded *Packet) (*captured, packet.Direction) {
	key, _ := f.Connection()
	if known := c.byUpload[key]; known != nil {
		return known, packet.Upload
	}
	if known := c.byUpload[key.Reverse()]; known != nil {
		return known, packet.Download
	}
	d, mac := packet.Upload, recorded.SrcMAC
	if !startsAtDevice(&key) {
		d, mac, key = packet.Download, recorded.DstMAC, key.Reverse()
	}
	connection := &captured{inside: packet.Inside{Addr: key.Src, MAC: mac}, first: recorded.Time}
	if key.Protocol.HasPorts() {
		connection.inside.Port, connection.inside.RemotePort = key.SrcPort, key.DstPort
	}
	if c.byUpload == nil {
		c.byUpload = map[packet.Key]*captured{}
	}
	c.byUpload[key] = connection
	return connection, d
}

// carrierNAT is the addresses that mobile and other providers give their customers (RFC 6598).
var carrierNAT = netip.MustParsePrefix("100.64.0.0/10")

func isHomeAddress(a packet.Addr) bool {
	ip := a.IP()
	return ip.IsPrivate() || ip.IsLinkLocalUnicast() || carrierNAT.Contains(ip)
}

// startsAtDevice guesses from a connection's first packet, since a capture does not say which side is the home.
func startsAtDevice(key *packet.Key) bool {
	const firstUserPort = 1024
	if fromHome, toHome := isHomeAddress(key.Src), isHomeAddress(key.Dst); fromHome != toHome {
		return fromHome
	}
	isAnswer := key.Protocol.HasPorts() && key.SrcPort < firstUserPort && key.DstPort >= firstUserPort
	return !isAnswer
}

func (c *Capture) classOf(f *packet.Frame, now units.Time) string {
	for i := range c.Classes {
		if c.Classes[i].Matches(f) && (c.InHours == nil || c.InHours(i, time.Unix(0, int64(now)))) {
			return c.Classes[i].Name
		}
	}
	return qdisc.DefaultClass
}

// Connections returns all so far, sorted. One counts as a call if it has been one at any time.
// Its rates are means from its first packet to its last, or over a second if it was shorter.
func (c *Capture) Connections() Connections {
	all := make(Connections, 0, len(c.byUpload))
	for key, seen := range c.byUpload {
		connection := NewConnection(&seen.inside, key.Dst, key.Protocol)
		connection.Call = seen.wasCall
		connection.Class = seen.class
		if seen.site != nil {
			connection.Name = seen.site.Name
		}
		length := max(seen.last.Sub(seen.first), time.Second)
		for _, d := range packet.Directions {
			connection.Count(d, seen.carried[d], units.RateOf(seen.carried[d], length))
		}
		all = append(all, connection)
	}
	all.Sort()
	return all
}
