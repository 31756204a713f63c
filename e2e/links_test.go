//go:build links

package e2e

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/internal/units"
	"aqmd/packet"
)

// expectRate fills each direction in turn with TCP, and checks that aqmd holds it to 2 Mbit/s.
func (h home) expectRate(d *lab.Daemon) {
	h.t.Helper()
	h.expectShaping(d)
	for _, direction := range packet.Directions {
		load := h.load(lab.Flows{Count: 2, Direction: direction})
		time.Sleep(3 * time.Second)
		pings, goodput := h.observe(4*time.Second, load)
		load.Stop()
		h.t.Log(direction, goodput[0], "with ping at", units.Delay(pings.Percentile(0.5)))
		if goodput[0] < 1400*units.Kbit || goodput[0] > 2*units.Mbit || pings.Percentile(0.5) > 30*ms {
			h.t.Error("that is not a shaped line")
		}
	}
}

var slowLine = []string{"--upload", "2mbit", "--download", "2mbit"}

func TestRealLinkVLAN(t *testing.T) {
	for _, shaped := range []string{lab.WAN, "trunk"} {
		t.Run(shaped, func(t *testing.T) {
			h := newHomeOn(t, func(router, modem *lab.Host) (func(), error) {
				err := errors.Join(lab.Connect(router, "trunk", modem, "trunk"), router.Up("trunk"), modem.Up("trunk"))
				for host, name := range map[*lab.Host]string{router: lab.WAN, modem: lab.ModemLine} {
					_, failure := host.Run("ip", "link", "add", name, "link", "trunk", "type", "vlan", "id", "7")
					err = errors.Join(err, failure)
				}
				return func() {}, err
			})
			h.expectRate(h.shape(append(slowLine, "--wan", shaped)...))
		})
	}
}

func TestRealLinkPPPoE(t *testing.T) {
	for _, shaped := range []string{"ppp0", lab.WAN} {
		t.Run(shaped, func(t *testing.T) {
			h := newHome(t)
			need(t, "pppd", "pppoe-server")
			options := filepath.Join(t.TempDir(), "options")
			check(t, os.WriteFile(options, []byte("noauth\nnoipv6\nlcp-echo-interval 1\nlcp-echo-failure 5\n"), 0o644))
			plugins, _ := filepath.Glob("/usr/lib/pppd/*/*pppoe.so") // the pattern is valid
			h.background(h.Modem, "pppoe-server", "-F", "-k", "-g", plugins[0], "-I", lab.ModemLine, "-O", options, "-L", "10.7.0.1", "-R", "10.7.0.2")
			d := h.keep(h.Router.Launch(aqmd, append(slowLine, "--wan", shaped)...))
			for session := range 2 { // the second is a reconnect, under a new index
				t.Run(fmt.Sprint("session", session), func(t *testing.T) {
					h := home{h.Network, t}
					pppd := exec.Command("pppd", "plugin", plugins[0], "nic-"+lab.WAN, "nodetach", "noauth", "noipdefault", "file", options)
					check(t, h.Router.Start(pppd))
					t.Cleanup(func() { _, _ = pppd.Process.Signal(syscall.SIGTERM), pppd.Wait() }) // it hangs up, and says so in its status
					var address []string
					eventually(t, time.Minute, "the session is up", func() bool {
						output, _ := h.Router.Run("ip", "-4", "-br", "addr", "show", "ppp0", "up")
						address = strings.Fields(output)
						return len(address) > 2 && strings.HasPrefix(address[2], "10.7.")
					})
					eventually(t, 10*time.Second, "the routes are set", func() bool {
						return errors.Join(h.Router.Route("0.0.0.0/0", "10.7.0.1"), h.Modem.Route("0.0.0.0/0", address[2])) == nil
					})
					check(t, d.AwaitShaping(10*time.Second))
					h.expectRate(d)
				})
			}
		})
	}
}
