package daemon

import (
	"time"

	systemd "github.com/coreos/go-systemd/v22/daemon"

	"aqmd/shaper"
	"aqmd/units"
)

// notify tells systemd, if it is listening. If it misses a message, its own timeouts act.
func notify(state string) { _, _ = systemd.SdNotify(false, state) }

// announceReady returns when to feed the watchdog, which is never if there is none.
func announceReady() <-chan time.Time {
	notify(systemd.SdNotifyReady)
	limit, _ := systemd.SdWatchdogEnabled(false) // 0 if the setting is absent or broken
	return time.Tick(limit / 3)
}

func announceStopping() { notify(systemd.SdNotifyStopping) }

// feedWatchdog does so only if both packet loops turn.
func (d *daemon) feedWatchdog() {
	d.mu.Lock()
	defer d.mu.Unlock()
	for _, way := range d.directions {
		if err := way.do(func(*shaper.Pump, units.Time) {}); err != nil {
			way.log.Error("not feeding the watchdog", "error", err)
			return
		}
	}
	notify(systemd.SdNotifyWatchdog)
}
