package lab

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"fmt"
	"math/big"
	"net/netip"
	"time"

	"golang.org/x/net/quic"

	"aqmd/packet"
)

// quicProtocol is the name that both ends agree on, and the server's name in its certificate.
const quicProtocol = "lab"

// newTLS returns the settings of a server with a new certificate, and of a client that trusts it.
func newTLS() (server, client *tls.Config, err error) {
	public, private, err := ed25519.GenerateKey(nil)
	if err != nil {
		return nil, nil, err
	}
	template := &x509.Certificate{SerialNumber: big.NewInt(1), DNSNames: []string{quicProtocol}, NotAfter: time.Now().Add(time.Hour)}
	encoded, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	if err != nil {
		return nil, nil, err
	}
	certificate, err := x509.ParseCertificate(encoded)
	if err != nil {
		return nil, nil, err
	}
	trusted := x509.NewCertPool()
	trusted.AddCert(certificate)
	protocols := []string{quicProtocol}
	server = &tls.Config{MinVersion: tls.VersionTLS13, NextProtos: protocols, Certificates: []tls.Certificate{{Certificate: [][]byte{encoded}, PrivateKey: private}}}
	return server, &tls.Config{MinVersion: tls.VersionTLS13, NextProtos: protocols, ServerName: quicProtocol, RootCAs: trusted}, nil
}

func quicConfig(secure *tls.Config) *quic.Config {
	const window = 6 << 20 // bytes: a browser's, and more than any modem's buffer
	return &quic.Config{TLSConfig: secure, MaxStreamReadBufferSize: window, MaxStreamWriteBufferSize: window, MaxConnReadBufferSize: window}
}

// endpoint opens a QUIC socket on a host, which closes when the load stops. With a config it accepts connections.
func (l *Load) endpoint(h *Host, address string, config *quic.Config) (e *quic.Endpoint, err error) {
	err = h.Do(func() error {
		e, err = quic.Listen("udp", address, config)
		return err
	})
	if err != nil {
		return nil, err
	}
	l.closers = append(l.closers, func() {
		ended, cancel := context.WithCancel(context.Background())
		cancel()
		_ = e.Close(ended) // it reports that it has not waited for the other end
	})
	return e, nil
}

// connectQUIC adds one flow to a load.
func (n *Network) connectQUIC(l *Load, f Flows) error {
	serverTLS, clientTLS, err := newTLS()
	if err != nil {
		return fmt.Errorf("make a certificate: %w", err)
	}
	far, err := l.endpoint(n.Server, netip.AddrPortFrom(f.To, 0).String(), quicConfig(serverTLS))
	if err != nil {
		return err
	}
	near, err := l.endpoint(f.From, ":0", nil)
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), dialTimeout)
	defer cancel()
	client, err := near.Dial(ctx, "udp", far.LocalAddr().String(), quicConfig(clientTLS))
	if err != nil {
		return fmt.Errorf("connect over QUIC: %w", err)
	}
	server, err := far.Accept(ctx)
	if err != nil {
		return fmt.Errorf("accept over QUIC: %w", err)
	}
	if f.Direction == packet.Download {
		return l.addQUICStream(ctx, server, client)
	}
	return l.addQUICStream(ctx, client, server)
}

func (l *Load) addQUICStream(ctx context.Context, from, to *quic.Conn) error {
	sender, err := from.NewSendOnlyStream(ctx)
	if err != nil {
		return err
	}
	// The other end learns of a stream only once it is flushed.
	if err := sender.Flush(); err != nil {
		return err
	}
	receiver, err := to.AcceptStream(ctx)
	if err != nil {
		return err
	}
	bounded, cancel := context.WithTimeout(context.Background(), longestLoad)
	l.closers = append(l.closers, cancel)
	sender.SetWriteContext(bounded)
	receiver.SetReadContext(bounded)
	l.streams = append(l.streams, stream{sender: sender, receiver: receiver})
	return nil
}
