// Package web serves what the daemon shows over HTTP. Nothing here changes anything.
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

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/net/netutil"
	"golang.org/x/sys/unix"

	"aqmd/internal/daemon/status"
	"aqmd/internal/rawsocket"
	"aqmd/internal/render/chart"
	"aqmd/metrics"
)

// These limits bound what clients on the LAN can cost a small router.
const (
	// maxConnections leaves room for a few browsers, which open six each, beside several scrapers.
	maxConnections = 64
	// maxHeaderBytes fits the cookies that a browser sends to any server on the router's address.
	maxHeaderBytes = 16 << 10
	// readTimeout is ample for a request of one packet over bad Wi-Fi.
	readTimeout = 5 * time.Second
	// writeTimeout is Prometheus's default limit for a scrape.
	writeTimeout = 10 * time.Second
	// idleTimeout keeps a connection open between scrapes that are 15 s apart.
	idleTimeout = 30 * time.Second
)

// Source is what the server shows.
type Source interface {
	Snapshot() (metrics.Snapshot, error)
	Status() (*status.Report, error)
	Charts() []chart.Chart
	// Health returns nil while every direction with a rate is being shaped.
	Health() error
}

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

// Serve shows source until ctx ends. It then closes the listener and every connection, and waits for their handlers.
func Serve(ctx context.Context, listener net.Listener, source Source, log *slog.Logger) error {
	var connections sync.WaitGroup
	server := &http.Server{
		Handler:        newRoutes(source),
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

func newRoutes(source Source) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		metrics.NewCollector(source.Snapshot),
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	routes := http.NewServeMux()
	// Compression would cost a small router more than the few kilobytes are worth.
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true}))
	routes.Handle("GET /{$}", &page{source: source})
	routes.HandleFunc("GET /page.js", func(w http.ResponseWriter, _ *http.Request) { send(w, "text/javascript", script) })
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if err := source.Health(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		send(w, "text/plain", []byte("ok\n"))
	})
	return routes
}
