package daemon

import (
	"cmp"
	"fmt"
	"path/filepath"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/daemon/control"
)

// loginFolder returns the service's own, or else the history's, or else that of the settings, which OpenWrt keeps across upgrades.
func (d *daemon) loginFolder() string {
	return cmp.Or(serviceFolder(), d.historyOptions().Folder, filepath.Dir(config.DefaultFile))
}

func (d *daemon) setPassword(password string) (control.Response, error) {
	if err := d.gate.SetPassword(password); err != nil {
		return control.Response{}, err
	}
	if password == "" {
		return control.Response{Text: "The login is off. The page is read-only, and names no device.\n"}, nil
	}
	d.lock.take()
	defer d.lock.release()
	response := control.Response{Text: "The password is set, and everyone is logged out.\n"}
	if !d.config.ListensBeyondLoopback() {
		response.Warnings = []string{fmt.Sprintf(`a phone cannot reach the page yet: set listen = ["%s", "192.168.1.1:9877"], `+
			"with the router's address, and restart aqmd", config.DefaultListen)}
	}
	return response, nil
}

func (d *daemon) setToken(wanted bool) (control.Response, error) {
	if !wanted {
		return control.Response{Text: "No token is valid any more.\n"}, d.gate.RevokeToken()
	}
	token, err := d.gate.NewToken()
	if err != nil {
		return control.Response{}, err
	}
	return control.Response{Text: token + "\n"}, nil
}

// Answer is the control socket's for the web server, which decides who may ask what.
func (d *daemon) Answer(request control.Request) (control.Response, error) { return d.handle(request) }

// Now returns the time in the home's zone.
func (d *daemon) Now() time.Time {
	d.lock.take()
	defer d.lock.release()
	return d.localTime()
}

// ListenNames returns the setting.
func (d *daemon) ListenNames() []string {
	d.lock.take()
	defer d.lock.release()
	return d.config.ListenNames
}
