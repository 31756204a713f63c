package names

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"golang.org/x/net/dns/dnsmessage"

	"aqmd/packet"
	"aqmd/units"
)

const (
	dnsPort packet.Port = 53
	// mostAliases and mostAddresses of one answer are kept. Real ones have fewer.
	mostAliases   = 8
	mostAddresses = 32
	// largestSite bounds the names of an answer together, since each of its connections keeps them in memory.
	largestSite units.Bytes = 512
)

// question is what an answer must repeat to be believed.
type question struct {
	// key is that of the question's packet.
	key  packet.Key
	id   uint16
	name string
	kind dnsmessage.Type
}

// dnsMessage returns the message in a datagram, or in a TCP segment that has just one. Otherwise it returns nil.
func dnsMessage(h *packet.Headers, frame []byte) []byte {
	if h.Key.Protocol == packet.UDP {
		return h.UDPPayload(frame)
	}
	const prefixLen = 2
	segment := h.TCPPayload(frame)
	if len(segment) < prefixLen || int(binary.BigEndian.Uint16(segment)) != len(segment)-prefixLen {
		return nil
	}
	return segment[prefixLen:]
}

// readQuestion starts the parser on a message. It returns false unless that is about a name's addresses.
func readQuestion(parser *dnsmessage.Parser, message []byte) (asked question, isAnswer, ok bool) {
	header, err := parser.Start(message)
	if err != nil {
		return asked, false, false
	}
	first, err := parser.Question()
	if err != nil || first.Type != dnsmessage.TypeA && first.Type != dnsmessage.TypeAAAA {
		return asked, false, false
	}
	asked = question{id: header.ID, name: clean(first.Name.String()), kind: first.Type}
	return asked, header.Response, asked.name != ""
}

func (r *Reader) noteQuestion(now units.Time, key packet.Key, message []byte) {
	asked, isAnswer, ok := readQuestion(new(dnsmessage.Parser), message)
	if ok && !isAnswer {
		asked.key = key
		r.questions.put(now, asked, true, units.Bytes(len(asked.name)))
	}
}

func (r *Reader) learnAnswer(now units.Time, key packet.Key, message []byte) {
	var parser dnsmessage.Parser
	asked, isAnswer, ok := readQuestion(&parser, message)
	if !ok || !isAnswer {
		return
	}
	asked.key = key.Reverse()
	if _, wasAsked := r.questions.get(now, asked); !wasAsked || parser.SkipAllQuestions() != nil {
		return
	}
	r.questions.remove(asked)
	site, addresses := readAnswers(&parser, asked.name)
	for _, address := range addresses {
		r.addresses.put(now, packet.AddrOf(address), site, site.size())
	}
}

// readAnswers follows the aliases from a name to its addresses, and passes over records about other names.
func readAnswers(parser *dnsmessage.Parser, name string) (site *Site, addresses []netip.Addr) {
	site = &Site{Name: name}
	for len(addresses) < mostAddresses {
		record, err := parser.Answer()
		if err != nil {
			break
		}
		if owner := clean(record.Header.Name.String()); owner != name && !slices.Contains(site.Aliases, owner) {
			continue
		}
		switch body := record.Body.(type) {
		case *dnsmessage.CNAMEResource:
			alias := clean(body.CNAME.String())
			hasRoom := len(site.Aliases) < mostAliases && site.size()+units.Bytes(len(alias)) <= largestSite
			if alias != "" && hasRoom {
				site.Aliases = append(site.Aliases, alias)
			}
		case *dnsmessage.AResource:
			addresses = append(addresses, netip.AddrFrom4(body.A))
		case *dnsmessage.AAAAResource:
			addresses = append(addresses, netip.AddrFrom16(body.AAAA))
		}
	}
	return site, addresses
}
