package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"sync"
	"syscall"
	"time"
)

// Daemon is an aqmd process on a host.
type Daemon struct {
	Host *Host
	// Socket is the path of its control socket.
	Socket string

	cmd    *exec.Cmd
	exited chan struct{}
	err    error // set before exited closes

	mu  sync.Mutex
	log strings.Builder
}

// Launch starts "aqmd run" with the given flags, and does not wait for it.
func (h *Host) Launch(binary string, flags ...string) (*Daemon, error) {
	folder, err := os.MkdirTemp("", "aqmd-lab-")
	if err != nil {
		return nil, err
	}
	d := &Daemon{Host: h, Socket: folder + "/control.sock", exited: make(chan struct{})}
	d.cmd = exec.Command(binary, append([]string{"run", "--socket", d.Socket}, flags...)...)
	d.cmd.Stdout, d.cmd.Stderr = d, d
	if err := h.Start(d.cmd); err != nil {
		return nil, errors.Join(err, os.RemoveAll(folder))
	}
	go func() {
		d.err = errors.Join(d.cmd.Wait(), os.RemoveAll(folder))
		close(d.exited)
	}()
	return d, nil
}

// StartDaemon starts "aqmd run" with the given flags, and waits until it shapes.
func (h *Host) StartDaemon(binary string, flags ...string) (*Daemon, error) {
	d, err := h.Launch(binary, flags...)
	if err != nil {
		return nil, err
	}
	if err := d.AwaitShaping(20 * time.Second); err != nil {
		return nil, errors.Join(err, d.Stop())
	}
	return d, nil
}

// AwaitShaping waits until every direction with a rate is being shaped, and fails after timeout.
func (d *Daemon) AwaitShaping(timeout time.Duration) error {
	deadline := time.After(timeout)
	for {
		page, err := d.Get("/metrics")
		if err == nil && allShaping(page) {
			return nil
		}
		select {
		case <-d.exited:
			return fmt.Errorf("aqmd ended: %s", d.Log())
		case <-deadline:
			return fmt.Errorf("aqmd does not shape after %v: %s", timeout, d.Log())
		case <-time.After(20 * time.Millisecond):
		}
	}
}

func allShaping(page string) (shaping bool) {
	for line := range strings.Lines(page) {
		if strings.HasPrefix(line, "aqmd_shaping{") {
			shaping = strings.HasSuffix(line, " 1\n")
			if !shaping {
				break
			}
		}
	}
	return shaping
}

// Get fetches a path from the daemon's default address.
func (d *Daemon) Get(path string) (string, error) {
	client := http.Client{Timeout: 30 * time.Second, Transport: &http.Transport{DisableKeepAlives: true, DialContext: d.Host.DialContext}}
	response, err := client.Get("http://127.0.0.1:9877" + path)
	if err != nil {
		return "", err
	}
	body, err := io.ReadAll(response.Body)
	if response.StatusCode != http.StatusOK {
		err = fmt.Errorf("GET %s: %s: %s", path, response.Status, body)
	}
	return string(body), errors.Join(err, response.Body.Close())
}

// DialContext connects from within the namespace to a literal address.
func (h *Host) DialContext(ctx context.Context, network, address string) (conn net.Conn, err error) {
	err = h.Do(func() error {
		conn, err = new(net.Dialer).DialContext(ctx, network, address)
		return err
	})
	return conn, err
}

// Write appends to what Log returns. It receives the process's standard output and standard error.
func (d *Daemon) Write(text []byte) (int, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.log.Write(text)
}

// Log returns what the daemon has printed.
func (d *Daemon) Log() string {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.log.String()
}

// Process returns the daemon's process.
func (d *Daemon) Process() *os.Process { return d.cmd.Process }

// Wait waits for the daemon to end, and returns how it did.
func (d *Daemon) Wait() error {
	<-d.exited
	return d.err
}

// Stop ends the daemon with SIGTERM, or with SIGKILL if that takes too long.
func (d *Daemon) Stop() error {
	_ = d.cmd.Process.Signal(syscall.SIGTERM) // it may have ended already
	kill := time.AfterFunc(5*time.Second, func() { _ = d.cmd.Process.Kill() })
	defer kill.Stop()
	return d.Wait()
}

// AddDistance gives the path beyond the modem a round trip, with an aqmd on the
// server that only delays. That works on kernels without netem.
func (n *Network) AddDistance(binary string, roundTrip time.Duration) (*Daemon, error) {
	return n.Server.StartDaemon(binary, "--wan", Port, "--upload", "unlimited", "--download", "unlimited",
		"--qdisc", "pfifo limit 20000", "--delay", (roundTrip / 2).String())
}
