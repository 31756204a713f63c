package trace

import (
	"bufio"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"aqmd/packet"
	"aqmd/units"
)

// prefixes is the length of the header before the IP packet, for each link type but Ethernet.
var prefixes = map[layers.LinkType]int{
	layers.LinkTypeRaw: 0, layers.LinkTypeIPv4: 0, layers.LinkTypeIPv6: 0,
	12: 0, 14: 0, // raw IP, as some systems number it
	layers.LinkTypeNull: 4, layers.LinkTypeLoop: 4,
	layers.LinkTypeLinuxSLL: 16, layers.LinkTypeLinuxSLL2: 20,
}

type capture struct {
	read  func() ([]byte, gopacket.CaptureInfo, layers.LinkType, error)
	count int
}

func newPcap(r io.Reader) (format, error) {
	file, err := pcapgo.NewReader(r)
	if err != nil {
		return nil, fmt.Errorf("the pcap header is damaged or cut off: %w", err)
	}
	file.SetSnaplen(uint32(MaxSize)) // the file's own figure sizes a buffer
	return &capture{read: func() ([]byte, gopacket.CaptureInfo, layers.LinkType, error) {
		data, info, err := file.ZeroCopyReadPacketData()
		if errors.Is(err, io.EOF) && info.CaptureLength > 0 {
			err = io.ErrUnexpectedEOF
		}
		return data, info, file.LinkType(), err
	}}, nil
}

func newPcapng(r io.Reader) (format, error) {
	blocks := &blockGuard{r: r}
	file, err := pcapgo.NewNgReader(blocks, pcapgo.NgReaderOptions{WantMixedLinkType: true})
	if err != nil {
		return nil, fmt.Errorf("the pcapng header is damaged or cut off: %w", err)
	}
	return &capture{read: func() (data []byte, info gopacket.CaptureInfo, link layers.LinkType, err error) {
		defer func() {
			// pcapgo trusts the lengths of options.
			if recover() != nil {
				err = errors.New("the block is damaged")
			}
		}()
		data, info, err = file.ReadPacketData()
		if err == nil {
			link, _ = info.AncillaryData[0].(layers.LinkType)
		} else if blocks.err != nil {
			err = blocks.err
		}
		return data, info, link, err
	}}, nil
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
	data, info, link, err := c.read()
	if err != nil {
		return Arrival{}, err
	}
	var h packet.Headers
	prefix, known := prefixes[link]
	switch {
	case link == layers.LinkTypeEthernet:
		h.Parse(packet.Ethernet, data)
		prefix = int(h.LinkLen())
	case known:
		h.Parse(packet.RawIP, data[min(prefix, len(data)):])
	default:
		return Arrival{}, fmt.Errorf("unknown link type %d: aqmd reads Ethernet, raw IP, loopback and Linux cooked captures", int(link))
	}

	a := Arrival{Time: units.Time(info.Timestamp.UnixNano()), Size: max(units.Bytes(info.Length-prefix), 1)}
	if h.Version != 0 {
		a.Header = data[prefix:]
		if link == layers.LinkTypeEthernet {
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
