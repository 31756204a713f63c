package openwrt

import (
	"encoding/json"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"aqmd/internal/config"
)

// router has the logical interfaces wan and wan6 on eth1, and lte on wwan0. No daemon answers on it.
type router struct {
	*Service
	t *testing.T
}

func newRouter(t *testing.T) *router {
	t.Helper()
	r := &router{Service: &Service{Root: t.TempDir(), Up: map[string]string{"wan": "eth1", "wan6": "eth1", "lte": "wwan0"}}, t: t}
	r.write(networkFile, "config interface 'loopback'\nconfig interface 'wan'\nconfig interface 'wan6'\nconfig interface 'lte'\n")
	return r
}

func (r *router) write(path, text string) {
	r.t.Helper()
	if err := os.MkdirAll(filepath.Dir(r.Root+path), 0o755); err != nil {
		r.t.Fatal(err)
	}
	if err := os.WriteFile(r.Root+path, []byte(text), 0o755); err != nil {
		r.t.Fatal(err)
	}
}

// section has a socket that nobody answers on, and listens nowhere unless more says so.
func section(name, logical, more string) string {
	return fmt.Sprintf("config wan '%s'\n option interface '%s'\n option socket '/dev/null/%[1]s'\n option listen off\n %[3]s\n", name, logical, more)
}

// expect reloads, and checks the daemons, as "section:device", and the error. It returns the daemons' names.
func (r *router) expect(settings, daemons, failure string) (names []string) {
	r.t.Helper()
	r.write(config.OpenWrtFile, settings)
	p := r.Plan()
	err := r.Apply(p, true)
	var got []string
	for _, instance := range r.Instances() {
		got, names = append(got, instance.Section+":"+instance.Device), append(names, instance.Name)
	}
	slices.Sort(got)
	if strings.Join(got, " ") != daemons || (err == nil) != (failure == "") || err != nil && !strings.Contains(err.Error(), failure) {
		r.t.Errorf("%s\ngives %q and %v, want %q and %q", settings, got, err, daemons, failure)
	}
	return names
}

func TestAMistakeKeepsTheRunningDaemon(t *testing.T) {
	busy, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = busy.Close() }()
	good := section("a", "wan", "")
	for settings, failure := range map[string]string{
		section("a", "wan", "option uplaod 5mbit"):                 "uplaod",
		section("a", "wna", ""):                                    `"wan"`,
		section("renamed", "wna", ""):                              "wna",
		section("a", "wan", "option listen "+busy.Addr().String()): "another program",
		section("six", "wan6", "") + good:                          "shapes eth1 already",
		good + "config class 'x'\n option prot 1\n":                "prot",
		good + "option 'open":                                      "quote",
		"\ufeff" + good:                                            "byte order mark",
	} {
		r := newRouter(t)
		if before, after := r.expect(good, "a:eth1", ""), r.expect(settings, "a:eth1", failure); !slices.Equal(before, after) {
			t.Errorf("%s\nreplaces the daemon", settings)
		}
		r.expect(good, "a:eth1", "")
	}
}

func TestASoundWANFollowsItsInterfaceBesideABrokenOne(t *testing.T) {
	r := newRouter(t)
	settings := section("a", "wan", "option uplaod 5mbit") + section("b", "lte", "")
	delete(r.Up, "lte")
	r.expect(settings, "", "uplaod")
	if followed := r.Interfaces(); !slices.Equal(followed, []string{"lte", "wan"}) {
		t.Errorf("it follows %q", followed)
	}
	for _, device := range []string{"wwan0", "ppp0"} {
		r.Up["lte"] = device
		r.expect(settings, "b:"+device, "uplaod")
	}
}

func TestADaemonOutlastsAnOutageButNotItsInterface(t *testing.T) {
	r := newRouter(t)
	settings := section("a", "wan", "")
	r.expect(settings, "a:eth1", "")
	delete(r.Up, "wan")
	r.expect(settings, "a:eth1", "")
	r.write(networkFile, "config interface 'guest'\n option device eth1\n")
	r.expect(settings, "", "")
}

func TestOnlyWhatADaemonCannotChangeReplacesIt(t *testing.T) {
	r := newRouter(t)
	first := r.expect(section("a", "wan", ""), "a:eth1", "")
	for more, isReplaced := range map[string]bool{"option upload 5mbit": false, "option offload 1": false, "option offload 0": true, "option state /mnt/x": true} {
		if slices.Equal(first, r.expect(section("a", "wan", more), "a:eth1", "")) == isReplaced {
			t.Errorf("%s replaces it: %v", more, !isReplaced)
		}
	}
	r.expect(section("a", "wan", "option enabled 0\n option uplaod 1"), "", "")
}

func TestStagedChangesDrawAWarning(t *testing.T) {
	r := newRouter(t)
	r.write(config.OpenWrtFile, section("a", "wan", ""))
	r.write(stagedFile, "aqmd.a.upload='5mbit'\n")
	if notices := r.Plan().Notices; len(notices) != 1 || !strings.Contains(notices[0], "uci commit") {
		t.Errorf("the notices are %q", notices)
	}
}

func (r *router) call(method, arguments string) (reply Reply) {
	r.t.Helper()
	var out strings.Builder
	if err := r.AnswerRPC([]string{"call", method}, strings.NewReader(arguments), &out); err != nil {
		r.t.Fatal(err)
	}
	if err := json.Unmarshal([]byte(out.String()), &reply); err != nil {
		r.t.Fatal(err)
	}
	return reply
}

func TestTheFormsMistakesAreNamedByTheirSection(t *testing.T) {
	const wan = `{"type": "wan", "name": "home", "options": [{"name": "listen", "values": ["off"]}, {"name": "interface", "values": ["%s"]}, {"name": "upload", "values": ["%s"]}]}`
	const class = `{"type": "class", "options": [{"name": "hosts", "values": ["tv", "Dad's PC"], "list": true}, {"name": "download_max", "values": ["%s"]}, {"name": "name", "values": ["it's"]}]}`
	r := newRouter(t)
	for sections, want := range map[string]string{
		fmt.Sprintf(wan, "wan", "5mbit"):                     "",
		fmt.Sprintf(wan, "wan", "8000"):                      `wan home: upload: the rate "8000" needs a unit`,
		fmt.Sprintf(wan, "wna", "5mbit"):                     "home: unknown interface",
		fmt.Sprintf(wan+","+class, "wan", "5mbit", "fast"):   "class it's: download_max: ",
		fmt.Sprintf(wan+","+class, "wan", "5mbit", "1mbit"):  "class it's: download_max: the download has no rate",
		fmt.Sprintf(wan, "wan", `5mbit'\n option lan 'eth0`): "wan home: upload: ",
	} {
		if got := r.call("check", `{"sections": [`+sections+`]}`).Error; !strings.HasPrefix(got, want) || (got == "") != (want == "") {
			t.Errorf("%s gives %q, want %q", sections, got, want)
		}
	}
	if r.exists(stateFile) || r.exists(config.OpenWrtFile) {
		t.Error("a check has changed something")
	}
}

func TestTheImportGivesSectionsThatPassTheCheck(t *testing.T) {
	r := newRouter(t)
	if c := r.call("choices", "{}").Choices; c.HasSQM || !slices.Equal(c.Interfaces, []string{"wan", "wan6", "lte"}) {
		t.Errorf("the choices are %+v", c)
	}
	r.write(sqmFile, "config queue 'eth1'\n option enabled 1\n option interface eth1\n option upload 9000\n option download 90000\n option script piece_of_cake.qos\n")
	r.write("/etc/rc.d/S50sqm", "")
	sections, err := json.Marshal(call{Sections: r.call("import", "{}").Sections})
	if c := r.call("choices", "{}").Choices; err != nil || !c.HasSQM || !c.SQMIsOn || !strings.Contains(string(sections), "90mbit") || r.call("check", string(sections)).Error != "" {
		t.Errorf("the choices are %+v, and the sections %s", c, sections)
	}
}

func TestStartingTouchesSQMOnlyIfAsked(t *testing.T) {
	for arguments, want := range map[string]string{"{}": "aqmd enable aqmd start", `{"replace_sqm": true}`: "sqm stop sqm disable aqmd enable aqmd start"} {
		r := newRouter(t)
		for _, service := range []string{"aqmd", "sqm"} {
			r.write("/etc/init.d/"+service, fmt.Sprintf("#!/bin/sh\necho %s $1 >>%s/ran\n", service, r.Root))
		}
		reply := r.call("start", arguments)
		if ran, _ := os.ReadFile(r.Root + "/ran"); reply.Error != "" || strings.Join(strings.Fields(string(ran)), " ") != want {
			t.Errorf("%s runs %q, with the error %q", arguments, ran, reply.Error)
		}
	}
}

func TestTheOverviewTellsOfARefusalAndOfADeadDaemon(t *testing.T) {
	r := newRouter(t)
	r.expect(section("a", "wan", "")+section("b", "wna", ""), "a:eth1", "wna")
	if o := r.call("overview", "{}"); !o.IsRunning || !strings.Contains(o.Error, "wna") || len(o.WANs) != 1 || !strings.Contains(o.WANs[0].Error, "not running") {
		t.Errorf("it is %+v", o)
	}
	r.write(stoppedFile, "")
	if o := r.call("overview", "{}"); o.IsRunning || o.Error != "" || o.WANs != nil {
		t.Errorf("after a stop it is %+v", o)
	}
}
