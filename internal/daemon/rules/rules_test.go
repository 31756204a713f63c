package rules

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"aqmd/internal/config"
)

// home has one class, for the device Emmas-iPad.
type home struct {
	Tracker
	t      *testing.T
	leases string
	now    time.Time
}

func newHome(t *testing.T) *home {
	t.Helper()
	h := &home{t: t, leases: filepath.Join(t.TempDir(), "leases"), now: time.Date(2027, time.January, 1, 12, 0, 0, 0, time.UTC)}
	c, err := config.Parse("test", fmt.Sprintf("wan = 'wan'\nupload.rate = '1mbit'\nleases = %q\n[[class]]\nname = 'emma'\nhosts = ['Emmas-iPad']", h.leases))
	if err != nil {
		t.Fatal(err)
	}
	h.Use(&c)
	return h
}

// expect writes leases such as "1 40 name", with the last numbers of the MAC and of the address, and checks what the class matches.
func (h *home) expect(want string, leases ...string) {
	h.t.Helper()
	text := ""
	for _, lease := range leases {
		parts := strings.Fields(lease)
		text += fmt.Sprintf("0 02:00:00:00:00:0%s 192.168.1.%s %s *\n", parts[0], parts[1], parts[2])
	}
	if err := os.WriteFile(h.leases, []byte(text), 0o600); err != nil {
		h.t.Fatal(err)
	}
	h.now = h.now.Add(rereadEvery)
	_ = h.Update(h.now) // a file may have no names
	m := h.Matches(h.now)[0]
	var got []string
	for _, mac := range m.MACs {
		got = append(got, fmt.Sprint(mac[5]))
	}
	for _, prefix := range m.Hosts {
		got = append(got, fmt.Sprint(".", prefix.Addr().As4()[3]))
	}
	if strings.Join(got, " ") != want || m.Off != (want == "") {
		h.t.Errorf("with %q it matches %q, and off is %v", leases, got, m.Off)
	}
}

func TestARuleFollowsItsDevice(t *testing.T) {
	h := newHome(t)
	h.expect("", "9 9 laptop")
	h.expect("1 .40", "1 40 Emmas-iPad")
	h.expect("1 .41", "1 41 Emmas-iPad", "9 40 laptop")
	h.expect("1 2 .42", "2 42 Emmas-iPad")
	h.expect("1 2") // the server has restarted
	h.expect("1", "2 42 laptop")
}

func TestADeviceThatWasNeverSeenIsNamedWithTheNearest(t *testing.T) {
	h := newHome(t)
	h.expect("", "9 9 laptop", "1 40 Emma-iPad2")
	if notes := h.DeviceNotes(); len(notes) != 1 || !strings.Contains(notes[0], `"Emmas-iPad"`) || !strings.Contains(notes[0], `"Emma-iPad2"`) {
		t.Errorf("the notes are %q", notes)
	}
	h.expect("1 .40", "1 40 emmas-ipad")
	h.expect("1")
	if notes := h.DeviceNotes(); len(notes) > 0 {
		t.Errorf("once it has been seen, the notes are %q", notes)
	}
}
