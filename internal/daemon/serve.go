package daemon

import (
	"context"
	"errors"
	"net"
	"sync"

	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/web"
)

// listeners is the control socket and the HTTP port. Either is nil if there is none.
type listeners struct {
	socket, site net.Listener
}

func (l listeners) close() {
	for _, listener := range []net.Listener{l.socket, l.site} {
		if listener != nil {
			_ = listener.Close() // its server may have closed it already
		}
	}
}

func (d *daemon) listen() (listeners, error) {
	socket, err := d.openSocket()
	if err != nil {
		return listeners{}, err
	}
	l := listeners{socket: socket}
	if d.config.Listen == "" {
		return l, nil
	}
	l.site, err = web.Listen(d.config.Listen, d.Log)
	if err != nil {
		l.close()
		return listeners{}, err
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
	if l.site == nil {
		return
	}
	d.Log.Info("serving", "url", "http://"+l.site.Addr().String()+"/")
	tasks.Go(func() {
		if err := web.Serve(ctx, l.site, d, d.Log); err != nil {
			d.Log.Error("the HTTP server stopped", "error", err)
		}
	})
}
