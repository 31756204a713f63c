package daemon

import (
	"context"
	"errors"
	"net"
	"sync"
	"syscall"
	"time"

	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/web"
	"aqmd/internal/netif"
)

// listeners is the control socket, which may be nil, and the HTTP ports.
type listeners struct {
	socket net.Listener
	sites  []net.Listener
}

func (l listeners) close() {
	for _, listener := range append([]net.Listener{l.socket}, l.sites...) {
		if listener != nil {
			_ = listener.Close() // its server may have closed it already
		}
	}
}

// claim checks the machine and opens the listeners. procd starts a daemon while the one before it is still stopping, so there it waits for that.
func (d *daemon) claim(ctx context.Context) (l listeners, err error) {
	const patience, pause = 8 * time.Second, 100 * time.Millisecond
	for began := time.Now(); ; {
		if err = checkLinux(&d.config); err == nil {
			l, err = d.listen()
		}
		isTaken := errors.Is(err, netif.ErrClaimed) || errors.Is(err, control.ErrInUse) || errors.Is(err, syscall.EADDRINUSE)
		if !isTaken || d.ProcdInstance == "" || time.Since(began) > patience || !sleep(ctx, pause) {
			return l, err
		}
	}
}

func (d *daemon) listen() (listeners, error) {
	socket, err := d.openSocket()
	if err != nil {
		return listeners{}, err
	}
	l := listeners{socket: socket}
	for _, address := range d.config.Listen {
		site, err := web.Listen(address, d.Log)
		if err != nil {
			l.close()
			return listeners{}, err
		}
		l.sites = append(l.sites, site)
	}
	return l, nil
}

// openSocket returns nil if the default place cannot be written to, since shaping matters more.
func (d *daemon) openSocket() (net.Listener, error) {
	if d.config.Socket != "" {
		return control.Listen(d.config.Socket)
	}
	socket, err := control.ListenDefault(d.config.WAN)
	if err != nil && !errors.Is(err, control.ErrInUse) {
		d.Log.Warn("going on without a control socket, so only SIGHUP can change settings; give --socket a path that can be written", "error", err)
		return nil, nil
	}
	return socket, err
}

// serve adds a task for each listener, which ends with ctx.
func (d *daemon) serve(ctx context.Context, l listeners, tasks *sync.WaitGroup) {
	if l.socket != nil {
		tasks.Go(func() { control.Serve(ctx, l.socket, d.handle) })
	}
	routes := web.Routes(d, d.gate)
	for _, site := range l.sites {
		d.Log.Info("serving", "url", "http://"+site.Addr().String()+"/")
		tasks.Go(func() {
			if err := web.Serve(ctx, site, routes, d.Log); err != nil {
				d.Log.Error("the HTTP server stopped", "error", err)
			}
		})
	}
}
