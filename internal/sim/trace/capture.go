package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"

	"aqmd/packet"
	"aqmd/units"
)

// Captures are read here and not by gopacket. Its protocol tables would be 5 MB of the daemon,
// and scanning them would be two thirds of each garbage collection.

// linkType says what a captured frame starts with. The numbers are those of tcpdump.org/linktypes.html.
type linkType uint16

const ethernet linkType = 1

// prefixes is the length of the header before the IP packet, for each link type but Ethernet.
var prefixes = map[linkType]int{
	101: 0,  // raw IP
	12:  0,  // the same, as most systems number it
	14:  0,  // the same, as OpenBSD numbers it
	228: 0,  // raw IPv4
	229: 0,  // raw IPv6
	0:   4,  // BSD's loopback
	108: 4,  // OpenBSD's loopback
	113: 16, // Linux's cooked capture
	276: 20, // its second version
}

// longestRecord bounds what a damaged length can have allocated. It is far beyond MaxSize, yet cheap.
const longestRecord = 16 * units.MiB

// record is one frame of a capture.
type record struct {
	time units.Time
	link linkType
	// data is its start, and is valid until the next record is read. length is that of the whole frame.
	data   []byte
	length units.Bytes
}

// capture makes arrivals of the records of a pcap or pcapng file.
type capture struct {
	read  func() (record, error)
	count int
}

// readRest fills buf with what must follow something that has been read.
func readRest(r io.Reader, buf []byte) error {
	_, err := io.ReadFull(r, buf)
	if errors.Is(err, io.EOF) {
		return io.ErrUnexpectedEOF
	}
	return err
}

// ReadCapture hands each packet of a pcap or pcapng file to take, in the file's order. Errors begin with name.
func ReadCapture(name string, r io.Reader, take func(Arrival) error) error {
	packets, err := detect(r, true, func(*bufio.Reader) (format, error) {
		return nil, errors.New("this is no pcap or pcapng file: make one with \"tcpdump -w\" or Wireshark")
	})
	if err != nil {
		return fmt.Errorf("%s: %w", name, err)
	}
	for err == nil {
		var a Arrival
		if a, err = packets.next(); err == nil {
			err = take(a)
		}
	}
	if errors.Is(err, io.EOF) {
		return nil
	}
	if errors.Is(err, io.ErrUnexpectedEOF) {
		err = ErrCutOff
	}
	return fmt.Errorf("%s: %s: %w", name, packets.position(), err)
}

func (c *capture) position() string { return "packet " + strconv.Itoa(c.count) }

func (c *capture) next() (Arrival, error) {
	c.count++
	r, err := c.read()
	if err != nil {
		return Arrival{}, err
	}
	data, link := r.data, r.link
	var h packet.Headers
	prefix, known := prefixes[link]
	switch {
	case link == ethernet:
		h.Parse(packet.Ethernet, data)
		prefix = int(h.LinkLen())
	case known:
		h.Parse(packet.RawIP, data[min(prefix, len(data)):])
	default:
		return Arrival{}, fmt.Errorf("unknown link type %d: aqmd reads Ethernet, raw IP, loopback and Linux cooked captures", int(link))
	}

	a := Arrival{Time: r.time, Size: max(r.length-units.Bytes(prefix), 1)}
	if h.Version != 0 {
		a.Header = data[prefix:]
		if link == ethernet {
			a.DstMAC, a.SrcMAC = packet.MAC(data), packet.MAC(data[len(a.DstMAC):])
		}
		// The IP length leaves out padding. An offloaded packet may state none.
		if stated := h.IPLen(); stated >= 20 && a.Size <= 0xffff {
			a.Size = min(a.Size, stated)
		}
		a.Header = a.Header[:min(units.Bytes(len(a.Header)), a.Size)]
	}
	if a.Size > MaxSize {
		return Arrival{}, fmt.Errorf("its length of %v is beyond the limit of %v", a.Size, MaxSize)
	}
	return a, nil
}
