// Package web serves what the daemon shows over HTTP. Nothing here changes anything.
package web

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/http"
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

const (
	maxConnections = 64
	maxHeaderBytes = 16 << 10
	readTimeout    = 5 * time.Second
	writeTimeout   = 10 * time.Second
	idleTimeout    = 30 * time.Second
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

// NewServer returns a server for source.
func NewServer(source Source, log *slog.Logger) *http.Server {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		metrics.NewCollector(source.Snapshot),
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	routes := http.NewServeMux()
	// Compression would cost a small router more than the few kilobytes are worth.
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true}))
	routes.Handle("GET /{$}", newPage(source))
	routes.HandleFunc("GET /page.js", func(w http.ResponseWriter, _ *http.Request) { send(w, "text/javascript", script) })
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if err := source.Health(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		send(w, "text/plain", []byte("ok\n"))
	})
	return &http.Server{
		Handler:        routes,
		ReadTimeout:    readTimeout,
		WriteTimeout:   writeTimeout,
		IdleTimeout:    idleTimeout,
		MaxHeaderBytes: maxHeaderBytes,
		ErrorLog:       slog.NewLogLogger(log.Handler(), slog.LevelDebug),
	}
}
