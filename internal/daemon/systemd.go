package daemon

import (
	"time"

	sd "github.com/coreos/go-systemd/v22/daemon"
)

// serviceManager is whatever started the daemon and restarts it.
type serviceManager interface {
	// Notify tells it a state, in the words of sd_notify.
	Notify(state string)
	// Watchdog returns how long it waits for stateAlive, or 0 for ever.
	Watchdog() time.Duration
}

const (
	stateReady    = sd.SdNotifyReady
	stateAlive    = sd.SdNotifyWatchdog
	stateStopping = sd.SdNotifyStopping
	// stateText is followed by a line for people.
	stateText = "STATUS="
)

// systemd does nothing if the daemon was started in another way.
type systemd struct{}

func (systemd) Notify(state string) {
	_, _ = sd.SdNotify(false, state) // if systemd misses a message, its own timeouts act
}

func (systemd) Watchdog() time.Duration {
	limit, _ := sd.SdWatchdogEnabled(false) // 0 if the setting is absent or broken
	return limit
}
