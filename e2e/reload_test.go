package e2e

import (
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"aqmd/internal/lab"
)

func TestLiveChangesKeepEveryPacketInOrder(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	h.masquerade()
	// The rates are low, so that the queue lasts through all changes on a slow machine too.
	const calm = "[upload]\nrate = '600kbit'\nqdisc = 'fq_codel target 10s'\n"
	file := h.settingsFile(calm)
	d := h.shape("--config", file)
	previous := scrapeOf(t, d)
	reloadWith := func(text string) {
		h.rewrite(file, text)
		h.sh(h.Router, aqmd+" reload --socket "+d.Socket)
	}
	set := func(flags ...string) {
		_, err := h.Router.Run(aqmd, append([]string{"set", "--socket", d.Socket}, flags...)...)
		check(t, err)
	}
	changes := map[int]func(){
		100: func() { set("--upload", "400kbit") },
		150: func() { set("--qdisc", "cake nat interplanetary") },
		200: func() { reloadWith(calm + "[[class]]\nname = 'a'\nhosts = ['192.168.1.2']\nupload.max = '200kbit'") },
		250: func() {
			reloadWith(calm + "[[class]]\nname = 'a'\nhosts = ['192.168.9.9']\n[[class]]\nname = 'b'\nhosts = ['192.168.1.2']")
		},
		300: func() { set("--qdisc", "red limit 4mb min 2mb max 3mb") },
		350: func() {
			reloadWith("[upload]\nrate = '1600kbit'\nqdisc = 'pfifo'\ndelay = '50ms'\n[download]\nrate = '8mbit'")
		},
		390: func() { reloadWith(calm) },
	}
	expectInOrder(t, 400, h.stream(400, 1400, ms/4, func(sent int) {
		if change := changes[sent]; change != nil {
			change()
			s := scrapeOf(t, d)
			s.checkLinkIdentities(t)
			if s.sum("aqmd_queued_packets") == 0 {
				t.Errorf("nothing was queued across the change after packet %d", sent)
			}
			for series, value := range previous {
				if now, present := s[series]; present && strings.Contains(series, "_total") && now < value {
					t.Errorf("%s went back from %v to %v", series, value, now)
				}
			}
			previous = s
		}
		if sent == 400 {
			set("--upload", "20mbit")
		}
	}))
}

func TestABadFileKeepsTheOldSettings(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	file := h.settingsFile("upload.rate = '8mbit'")
	d := h.shape("--config", file)
	for text, cause := range map[string]string{
		"upload.rate = '9 mbti'":               "aqmd.toml:1: upload.rate",
		"upload.rate = '9mbit'\nlisten = ':1'": "a change of listen needs a restart",
	} {
		h.rewrite(file, text)
		check(t, d.Process().Signal(syscall.SIGHUP))
		eventually(t, 2*time.Second, "the log says why", func() bool { return strings.Contains(d.Log(), cause) })
		if output, err := h.Router.Run(aqmd, "reload", "--socket", d.Socket); err == nil || !strings.Contains(output, cause) {
			t.Errorf("reload printed %q", output)
		}
		page, err := d.Get("/metrics")
		check(t, err)
		if s := scrapeOf(t, d); s.sum("aqmd_rate_bytes_per_second") != 1e6 || s.sum("aqmd_config_last_reload_successful") != 0 || !strings.Contains(page, cause) {
			t.Errorf("the metrics do not show the old rate and the failure:\n%s", page)
		}
	}
	h.rewrite(file, "upload.rate = '16mbit'")
	check(t, d.Process().Signal(syscall.SIGHUP))
	eventually(t, 2*time.Second, "a good file is taken", func() bool {
		s := scrapeOf(t, d)
		return s.sum("aqmd_rate_bytes_per_second") == 2e6 && s.sum("aqmd_config_last_reload_successful") == 1
	})
}

func TestARefusedReloadShowsTheFilesTextOnlyToItsOwner(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	file := h.settingsFile("upload.rate = '8mbit'")
	d := h.shape("--config", file)
	const address = "192.168.1.40"
	h.rewrite(file, "upload.rate = '8mbit'\n[[class]]\nhosts = ["+address+"]")
	_, _ = h.Router.Run(aqmd, "reload", "--socket", d.Socket) // it is refused
	for _, path := range []string{"/", "/metrics"} {
		page, err := d.Get(path)
		check(t, err)
		if strings.Contains(page, address) || !strings.Contains(page, "aqmd.toml:3") {
			t.Errorf("%s shows the address, or not the place", path)
		}
	}
	if !strings.Contains(h.status(d).ReloadError, address) {
		t.Error("status does not quote the line")
	}
}

func TestOnlyTheOwnerCanChangeAnything(t *testing.T) {
	t.Parallel()
	h := newHome(t)
	need(t, "setpriv")
	d := h.shape(bothWays...)
	check(t, os.Chmod(strings.TrimSuffix(d.Socket, "control.sock"), 0o755))
	output, err := h.Router.Run("setpriv", "--reuid", "65534", "--regid", "0", "--clear-groups", aqmd, "set", "--socket", d.Socket, "--upload", "1mbit")
	if err == nil || !strings.Contains(output, "use sudo") {
		t.Errorf("another user's set printed %q", output)
	}
}

func TestClientsFindTheDaemonOfTheirOwnNamespace(t *testing.T) {
	t.Parallel()
	homes := []home{newHome(t), newHome(t)}
	t.Cleanup(func() { _ = os.Remove("/run/aqmd") }) // only if the test made it, and it is empty
	var daemons []*lab.Daemon
	for _, h := range homes {
		daemons = append(daemons, h.shape("--socket", "", "--upload", "8mbit"))
	}
	homes[1].sh(homes[1].Router, aqmd+" set --upload 16mbit")
	for i, want := range []float64{1e6, 2e6} {
		if got := scrapeOf(t, daemons[i]).sum("aqmd_rate_bytes_per_second"); got != want {
			t.Errorf("daemon %d has the rate %v, want %v", i, got, want)
		}
	}
}
