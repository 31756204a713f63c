// Package web serves what the daemon shows over HTTP. Only someone with the password or the token sees a device, or changes anything.
package web

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
	"sync"
	"syscall"
	"time"

	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"aqmd/internal/rawsocket"
)

// These limits bound what clients on the LAN can cost a small router.
const (
	// maxConnections leaves room for a few browsers, which open six each, beside several scrapers.
	maxConnections = 64
	// maxHeaderBytes fits the cookies that a browser sends to any server on the router's address.
	maxHeaderBytes = 16 << 10
	// maxBodyBytes fits any of the forms.
	maxBodyBytes = 4 << 10
	// readTimeout is ample for a request of one packet over bad Wi-Fi.
	readTimeout = 5 * time.Second
	// writeTimeout is Prometheus's default limit for a scrape.
	writeTimeout = 10 * time.Second
	// idleTimeout keeps a connection open between scrapes that are 15 s apart.
	idleTimeout = 30 * time.Second
)

// Listen opens address, so that a busy port is found before the host is changed.
func Listen(address string, log *slog.Logger) (net.Listener, error) {
	listener, err := net.Listen("tcp", address)
	if errors.Is(err, unix.EADDRNOTAVAIL) {
		// At boot the LAN's address may come later, and shaping must not wait for it.
		log.Warn("this host does not have the address in listen; the page and the metrics will be served once it does", "listen", address)
		listener, err = (&net.ListenConfig{Control: bindFreely}).Listen(context.Background(), "tcp", address)
	}
	if err != nil {
		return nil, fmt.Errorf("cannot serve metrics: %w; choose another address with listen or --listen, or \"off\"", err)
	}
	return netutil.LimitListener(listener, maxConnections), nil
}

func bindFreely(_, _ string, socket syscall.RawConn) error {
	return rawsocket.Do(socket, func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_IP, unix.IP_FREEBIND, 1) })
}

// Serve answers until ctx ends. It then closes the listener and every connection, and waits for their handlers.
func Serve(ctx context.Context, listener net.Listener, routes http.Handler, log *slog.Logger) error {
	var connections sync.WaitGroup
	server := &http.Server{
		Handler:        routes,
		ReadTimeout:    readTimeout,
		WriteTimeout:   writeTimeout,
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelDebug),
		ConnState: func(_ net.Conn, state http.ConnState) {
			if state == http.StateNew {
				connections.Add(1)
			}
			if state == http.StateClosed {
				connections.Done()
			}
		},
	}
	closeAll := func() { _ = server.Close() } // it fails only if the listener was closed already
	defer context.AfterFunc(ctx, closeAll)()
	err := server.Serve(listener)
	closeAll()
	connections.Wait()
	if errors.Is(err, http.ErrServerClosed) {
		return nil
	}
	return err
}
