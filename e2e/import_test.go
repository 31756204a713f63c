package e2e

import (
	"os/exec"
	"testing"
	"time"

	"aqmd/internal/lab"
	"aqmd/packet"
)

func cakeQueue(device string) string {
	return "config queue\n option enabled '1'\n option interface '" + device + "'\n option download '20000'\n option upload '20000'\n" +
		" option qdisc 'cake'\n option script 'piece_of_cake.qos'\n option linklayer 'none'\n"
}

// imported converts a file of sqm-scripts, and returns the new file's path.
func (h home) imported(sqm string, flags ...string) string {
	h.t.Helper()
	settings, err := exec.Command(aqmd, append([]string{"import-sqm", h.settingsFile(sqm)}, flags...)...).Output()
	check(h.t, err)
	return h.settingsFile(string(settings))
}

func TestImportedSettingsShareByHostBehindNAT(t *testing.T) {
	for _, d := range packet.Directions {
		t.Run(d.String(), func(t *testing.T) {
			h := newHome(t)
			h.masquerade()
			greedy := h.addClient()
			// cake's triple-isolate also counts the flows of each server, so the hosts use one each.
			otherServer := lab.Server4.Next()
			h.sh(h.Server, "ip addr add "+otherServer.String()+"/24 dev "+lab.Port)
			h.shape("--config", h.imported(cakeQueue(lab.WAN)))
			one := h.load(lab.Flows{Count: 1, Direction: d})
			eight := h.load(lab.Flows{Count: 8, Direction: d, From: greedy.Host, To: otherServer})
			time.Sleep(2 * time.Second)
			_, goodput := h.observe(4*time.Second, one, eight)
			expectHalf(t, goodput[0], goodput[1])
		})
	}
}

func TestTwoImportedWANsStartTogether(t *testing.T) {
	t.Parallel()
	both := cakeQueue(lab.WAN) + cakeQueue("wan2")
	for name, flags := range map[string]func(home) (first, second []string){
		"TOML": func(h home) ([]string, []string) {
			return []string{"--config", h.imported(both)}, []string{"--config", h.imported(both, "--wan", "wan2")}
		},
		"UCI": func(h home) ([]string, []string) {
			path := h.imported(both, "--format", "uci")
			return []string{"--config", path, "--section", "@wan[0]"}, []string{"--config", path, "--section", "@wan[1]"}
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			h := newHome(t)
			h.sh(h.Router, "ip link add wan2 up type veth peer name modem2")
			h.sh(h.Router, "ip link set modem2 up")
			firstFlags, secondFlags := flags(h)
			first := h.keep(h.Router.StartDaemon(aqmd, firstFlags...))
			second := h.keep(h.Router.Launch(aqmd, secondFlags...))
			eventually(t, 10*time.Second, "the second daemon shapes", func() bool {
				_, err := h.Router.Run(aqmd, "health", "--socket", second.Socket)
				return err == nil
			})
			h.expectShaping(first)
		})
	}
}
