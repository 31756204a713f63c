package names

import (
	"time"

	"golang.org/x/crypto/cryptobyte"

	"aqmd/packet"
	"aqmd/units"
)

// Reader learns names from packets. Its tables hold at most twice their room, some 3 MB in all.
type Reader struct {
	// These two have the key of the client's packets. They are apart, so that a flood of unfinished greetings displaces no name.
	unfinished  table[packet.Key, *greeting]
	connections table[packet.Key, *Site]

	questions table[question, bool]
	addresses table[packet.Addr, *Site]
}

// greeting is one whose name has not come yet.
type greeting struct {
	pieces
	// firstID is the destination connection ID that a QUIC client began with.
	firstID []byte
}

// NewReader returns a reader that knows no name.
func NewReader() *Reader {
	// An answer that a cache in the home repeats never crosses the line, so an address is kept far beyond its TTL.
	const addressLife = 24 * time.Hour
	return &Reader{
		unfinished:  table[packet.Key, *greeting]{room: 512 * units.KiB, life: 10 * time.Second},
		connections: table[packet.Key, *Site]{room: 512 * units.KiB, life: 10 * time.Minute},
		questions:   table[question, bool]{room: 128 * units.KiB, life: 10 * time.Second},
		addresses:   table[packet.Addr, *Site]{room: 512 * units.KiB, life: addressLife},
	}
}

// ObserveUpload takes a client's packet, which h describes. It returns the site if the packet completes its name.
func (r *Reader) ObserveUpload(now units.Time, h *packet.Headers, frame []byte) *Site {
	if h.Key.DstPort == dnsPort {
		r.noteQuestion(now, h.Key, dnsMessage(h, frame))
		return nil
	}
	if segment := h.TCPPayload(frame); len(segment) > 0 {
		return r.readTCP(now, h.Key, h.TCP(frame), segment)
	}
	return r.readQUIC(now, h.Key, h.UDPPayload(frame))
}

// ObserveDownload takes a server's packet, which h describes.
func (r *Reader) ObserveDownload(now units.Time, h *packet.Headers, frame []byte) {
	if h.Key.SrcPort == dnsPort {
		r.learnAnswer(now, h.Key, dnsMessage(h, frame))
	}
}

func (r *Reader) readTCP(now units.Time, key packet.Key, header packet.TCPHeader, segment []byte) *Site {
	if name := nameInStream(segment); name != "" {
		return r.learn(now, key, name)
	}
	at := header.Seq()
	if header.Flags()&packet.SYN != 0 {
		at++ // TCP Fast Open
	}
	g := r.greetingOf(now, key)
	g.add(at, segment)
	return r.conclude(now, key, g, g.nameInTCP())
}

func (r *Reader) readQUIC(now units.Time, key packet.Key, datagram cryptobyte.String) *Site {
	if name := nameInGoogleQUIC(datagram); name != "" {
		return r.learn(now, key, name)
	}
	// A frame that the kernel has yet to cut into datagrams reads like packets that share one.
	const mostPackets = 8
	var g *greeting
	for range mostPackets {
		p, ok := readQUICPacket(&datagram)
		if !ok {
			break
		}
		if !p.isInitial {
			continue
		}
		if g == nil {
			g = r.greetingOf(now, key)
		}
		g.addInitial(&p)
	}
	if g == nil || len(g.all) == 0 {
		return nil
	}
	return r.conclude(now, key, g, g.nameInQUIC())
}

func (r *Reader) greetingOf(now units.Time, key packet.Key) *greeting {
	if g, found := r.unfinished.get(now, key); found {
		return g
	}
	return new(greeting)
}

// conclude learns a greeting's name, or keeps the greeting if it has none yet.
func (r *Reader) conclude(now units.Time, key packet.Key, g *greeting, name string) *Site {
	if name != "" {
		return r.learn(now, key, name)
	}
	r.unfinished.put(now, key, g, g.size())
	return nil
}

func (r *Reader) learn(now units.Time, key packet.Key, name string) *Site {
	r.unfinished.remove(key)
	site := &Site{Name: name, Stated: true}
	// A client that states an address may still have had it from the DNS.
	if looked, found := r.addresses.get(now, key.Dst); found && isAddress(name) {
		site.Aliases = append([]string{looked.Name}, looked.Aliases...)
	}
	r.connections.put(now, key, site, site.size())
	return site
}

// SiteOf returns the site of the connection whose client's packets have the key, or nil.
func (r *Reader) SiteOf(now units.Time, key packet.Key) *Site {
	if site, found := r.connections.get(now, key); found {
		return site
	}
	site, _ := r.addresses.get(now, key.Dst)
	return site
}
