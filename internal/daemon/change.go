package daemon

import (
	"errors"
	"fmt"
	"strings"

	"aqmd/internal/config"
	"aqmd/internal/daemon/control"
	"aqmd/internal/netif"
)

// handle answers a request on the control socket, which only the daemon's owner can use.
func (d *daemon) handle(request control.Request) (control.Response, error) {
	switch request.Command {
	case control.Set:
		return d.set(request.Settings)
	case control.Reload:
		return d.reload()
	case control.Refuse:
		d.lock.take()
		defer d.lock.release()
		d.noteRefusal(errors.New(request.Text))
		return control.Response{}, nil
	case control.Status:
		report, err := d.ownersStatus()
		return control.Response{Status: report}, err
	case control.Flows:
		return d.flows()
	case control.Why, control.Events, control.Devices, control.Timeline:
		return d.ask(&request)
	case control.Charts:
		return d.drawCharts()
	case control.Device:
		return d.changeDevice(&request)
	case control.Password:
		return d.setPassword(request.Text)
	case control.Token, control.RevokeToken:
		return d.setToken(request.Command == control.Token)
	case control.Forget:
		return d.forget(&request)
	case control.Load:
		return d.sampleLoad(request.Lift)
	case control.Health:
		return control.Response{Text: "ok\n"}, d.Health()
	default:
		return control.Response{}, fmt.Errorf("this aqmd (%s) does not know the command %q", d.Version, request.Command)
	}
}

func (d *daemon) set(settings []config.Setting) (control.Response, error) {
	d.lock.take()
	defer d.lock.release()
	return d.change(d.written.With(settings))
}

// reload reads the file again, and forgets what "aqmd set" has changed.
func (d *daemon) reload() (response control.Response, err error) {
	written, err := d.Source.Read()
	d.lock.take()
	defer d.lock.release()
	if err == nil {
		response, err = d.change(written)
	}
	if err != nil {
		d.noteRefusal(err)
		d.Log.Error("the reload failed, and the settings stay as they were", "error", err)
		return response, fmt.Errorf("the settings stay as they were: %w", err)
	}
	d.reloads.Succeeded++
	d.reloads.Error = ""
	d.reloadError = ""
	return response, nil
}

// noteRefusal keeps why new settings are not in force. The caller holds the lock.
func (d *daemon) noteRefusal(err error) {
	d.reloads.Failed++
	d.reloads.Error = config.Discreet(err)
	d.reloadError = err.Error()
}

// change puts new settings in force, or else changes nothing. The caller holds the lock.
func (d *daemon) change(written config.Written) (control.Response, error) {
	next, err := written.Resolve()
	if err != nil {
		return control.Response{}, err
	}
	if fixed := d.config.NeedsRestart(&next); fixed != "" {
		return control.Response{}, config.RestartError{Key: fixed}
	}
	previous := d.resolved
	if err := d.apply(next); err != nil {
		return control.Response{}, errors.Join(err, d.apply(previous))
	}
	d.written = written
	warnings := append(d.warn(), d.rules.DeviceNotes()...)
	summary := d.summary()
	d.Log.Info("new settings are in force", "settings", strings.Join(summary, "; "))
	return control.Response{Text: strings.Join(summary, "\n") + "\n", Warnings: warnings}, nil
}

func (d *daemon) apply(c config.Config) error {
	d.resolved = c
	c = d.withTemporaries(c)
	d.config = c
	d.useRules()
	d.pacer.configure(&c)
	d.pingReflectors(c.Reflectors)
	d.resolver.Need(c.NeedsInside())
	d.resolver.UseLeases(c.Leases)
	if err := d.host.Exempt(c.ExemptPrefixes()); err != nil {
		return err
	}
	if err := d.useSiteRules(); err != nil {
		return err
	}
	if err := d.configureDirections(); err != nil {
		return err
	}
	troubledBefore := d.trouble != nil
	err := d.follow()
	if troubledBefore || errors.Is(err, netif.ErrNoInterface) {
		return nil // neither is a fault of the new settings
	}
	return err
}

// summary returns a line about each shaped direction, about each limit of its classes, and about what is exempt.
func (d *daemon) summary() (lines []string) {
	for _, way := range d.directions {
		if !way.settings.Shaped() {
			continue
		}
		lines = append(lines, fmt.Sprintf("%s: %v, %s", way.way, way.settings.Pace, way.describe()))
		for _, class := range way.settings.Qdisc.Classes() {
			for _, rule := range config.ClassRules(&class) {
				lines = append(lines, fmt.Sprintf("%s of %q: %s", way.way, class.Name, rule))
			}
		}
	}
	if exempt := d.config.ExemptWords(); len(exempt) > 0 {
		lines = append(lines, "exempt: "+strings.Join(exempt, ", "))
	}
	return lines
}
