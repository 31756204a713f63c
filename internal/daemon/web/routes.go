package web

import (
	"net/http"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/login"
	"aqmd/internal/daemon/status"
	"aqmd/internal/history/answer"
	"aqmd/internal/render/chart"
	"aqmd/metrics"
)

// Source is what the server shows.
type Source interface {
	Snapshot() (metrics.Snapshot, error)
	// Status is for anyone. Its addresses must not be shown.
	Status() (*status.Report, error)
	Charts() []chart.Chart
	// Health returns nil while every direction with a rate is being shaped.
	Health() error
	// Answer does whatever the daemon's owner may ask. Only a discreet request's answer is for anyone.
	Answer(control.Request) (control.Response, error)
	// Now returns the time in the home's zone.
	Now() time.Time
	ListenNames() []string
}

type site struct {
	source Source
	gate   *login.Gate

	// These bound what anyone can cost the router without a login, however many are watching.
	publicHome, details cached[rendered]
	timeline            cached[*answer.Timeline]
	// asking is held by the one question to the history that is being answered.
	asking chan struct{}
}

// Routes returns all that is served.
func Routes(source Source, gate *login.Gate) http.Handler {
	registry := prometheus.NewRegistry()
	registry.MustRegister(
		metrics.NewCollector(source.Snapshot),
		collectors.NewGoCollector(),
		collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}),
	)
	s := &site{source: source, gate: gate, asking: make(chan struct{}, 1)}
	routes := http.NewServeMux()
	// Compression would cost a small router more than the few kilobytes are worth.
	routes.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{DisableCompression: true}))
	routes.HandleFunc("GET /page.js", func(w http.ResponseWriter, _ *http.Request) { send(w, http.StatusOK, "text/javascript", script) })
	routes.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if err := source.Health(); err != nil {
			http.Error(w, err.Error(), http.StatusServiceUnavailable)
			return
		}
		send(w, http.StatusOK, "text/plain", []byte("ok\n"))
	})

	routes.Handle("GET /{$}", s.forAnyone(s.home))
	routes.Handle("GET /why", s.forAnyone(s.why))
	routes.Handle("GET /details", s.forAnyone(s.detailsPage))
	routes.Handle("GET /login", s.forAnyone(s.loginPage))
	routes.HandleFunc("POST /login", s.logIn)
	routes.HandleFunc("POST /logout", s.logOut)

	routes.Handle("GET /devices", s.forMembers(s.devicesPage))
	routes.Handle("GET /device", s.forMembers(s.devicePage))
	routes.Handle("POST /device", s.forMembers(s.changeDevice))
	s.addAPI(routes)

	// This refuses a POST that a browser makes for another site.
	return http.NewCrossOriginProtection().Handler(http.MaxBytesHandler(routes, maxBodyBytes))
}

func send(w http.ResponseWriter, code int, kind string, body []byte) {
	w.Header().Set("Content-Type", kind+"; charset=utf-8")
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	w.WriteHeader(code)
	_, _ = w.Write(body) // a client that has left needs no answer
}
