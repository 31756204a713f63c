package packettest

import (
	"crypto/tls"
	"net"
	"net/netip"

	"golang.org/x/net/dns/dnsmessage"
)

// ClientHello returns the first TLS record that Go's client sends to a site. With its post-quantum key it has some 1500 bytes.
func ClientHello(site string) []byte {
	near, far := net.Pipe()
	go func() { _ = tls.Client(near, &tls.Config{ServerName: site, MinVersion: tls.VersionTLS12}).Handshake() }() // it ends with far
	record := make([]byte, 1<<14)
	length, err := far.Read(record)
	must(err)
	must(far.Close())
	return record[:length]
}

// DNSQuestion asks for a site's IPv4 address.
func DNSQuestion(id uint16, site string) []byte { return packDNS(dnsMessage(id, site)) }

// DNSAnswer leads from the first name through the others, which are aliases, to an IPv4 address.
func DNSAnswer(id uint16, address netip.Addr, names ...string) []byte {
	message := dnsMessage(id, names[0])
	message.Response = true
	for i, name := range names {
		record := dnsmessage.Resource{Header: dnsmessage.ResourceHeader{Name: dnsName(name), Class: dnsmessage.ClassINET}}
		if i+1 < len(names) {
			record.Body = &dnsmessage.CNAMEResource{CNAME: dnsName(names[i+1])}
		} else {
			record.Body = &dnsmessage.AResource{A: address.As4()}
		}
		message.Answers = append(message.Answers, record)
	}
	return packDNS(message)
}

func dnsName(name string) dnsmessage.Name { return dnsmessage.MustNewName(name + ".") }

func dnsMessage(id uint16, site string) dnsmessage.Message {
	question := dnsmessage.Question{Name: dnsName(site), Type: dnsmessage.TypeA, Class: dnsmessage.ClassINET}
	return dnsmessage.Message{Header: dnsmessage.Header{ID: id}, Questions: []dnsmessage.Question{question}}
}

func packDNS(message dnsmessage.Message) []byte {
	packed, err := message.Pack()
	must(err)
	return packed
}
