package daemon

import (
	"context"
	"fmt"
	"log/slog"
	"os/exec"
	"time"
)

// procdWatchdog is also in OpenWrt's init script.
const procdWatchdog = 20 * time.Second

// procd is OpenWrt's service manager. It takes nothing but the watchdog's feeding.
type procd struct {
	instance string
	log      *slog.Logger
}

func (procd) Watchdog() time.Duration { return procdWatchdog }

// Notify must not wait, since the supervisor calls it.
func (p procd) Notify(state string) {
	if state == stateAlive {
		go p.feed()
	}
}

func (p procd) feed() {
	ctx, cancel := context.WithTimeout(context.Background(), procdWatchdog/feedsPerWatchdog)
	defer cancel()
	message := fmt.Sprintf(`{"name": "aqmd", "instance": %q}`, p.instance)
	if err := exec.CommandContext(ctx, "ubus", "call", "service", "watchdog", message).Run(); err != nil {
		p.log.Warn("cannot feed procd's watchdog, which may then restart aqmd", "error", err)
	}
}
