// Package openwrt is the thinking part of OpenWrt's init script and of the LuCI app.
//
// It reads the committed settings file, as the daemons do, and never what uci has only staged.
package openwrt

import (
	"bytes"
	"cmp"
	"crypto/sha256"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"

	"aqmd/internal/config"
	"aqmd/internal/daemon/control"
)

// The service's files. The init script makes stoppedFile.
const (
	stateFile   = "/var/run/aqmd-service/state.json"
	stoppedFile = "/var/run/aqmd-service/stopped"
	stagedFile  = "/tmp/.uci/aqmd"
)

// Service is aqmd's on one router.
type Service struct {
	// Root goes before each path. It is empty, except in tests.
	Root string
	// Settings is the file to go by. It is empty for the router's own.
	Settings string
	// Up has the device of each logical interface that is up.
	Up map[string]string
}

// Instance is a daemon that procd runs.
type Instance struct {
	// Name changes with all that a running daemon cannot change, so that procd then starts a new one.
	Name      string `json:"name"`
	Section   string `json:"section"`
	Interface string `json:"interface"`
	Device    string `json:"device"`

	Listen []string `json:"listen"`
	Socket string   `json:"socket"`
	// Digest is that of the file that the daemon has taken, or empty if it has refused one since.
	Digest string `json:"digest"`
}

// state is what the service remembers until the router restarts.
type state struct {
	Instances []Instance `json:"instances"`
	// Devices has the last one of each logical interface. While that is down its daemon stays, and so shapes from the first packet.
	Devices map[string]string `json:"devices"`
	// Held is the addresses that the daemons listen on. Those that have just been stopped may still have them.
	Held []string `json:"held"`
	// Refusal is why the latest settings are not all in force.
	Refusal string   `json:"refusal"`
	Notices []string `json:"notices"`
	// isKnown is unset before the first start, and so while an earlier release's daemons may run.
	isKnown bool
}

func (s *Service) source() config.Source {
	return config.Source{File: cmp.Or(s.Settings, s.Root+config.OpenWrtFile)}
}

func (s *Service) exists(path string) bool {
	_, err := os.Lstat(s.Root + path)
	return err == nil
}

func (s *Service) state() state {
	st := state{Devices: map[string]string{}}
	data, err := os.ReadFile(s.Root + stateFile)
	st.isKnown = err == nil && json.Unmarshal(data, &st) == nil
	if s.exists(stoppedFile) {
		st.Instances, st.Refusal = nil, ""
	}
	return st
}

func (s *Service) save(st state) error {
	data, err := json.Marshal(st)
	if err != nil {
		return err
	}
	path := s.Root + stateFile
	if err := os.MkdirAll(filepath.Dir(path), 0o700); err != nil {
		return err
	}
	if err := os.WriteFile(path+".new", data, 0o600); err != nil {
		return err
	}
	_ = os.Remove(s.Root + stoppedFile) // it is there only after a stop
	return os.Rename(path+".new", path)
}

// Instances returns the daemons that should be running. There are none on another system.
func (s *Service) Instances() []Instance { return s.state().Instances }

// Interfaces returns the logical ones that the service follows, also those of a section that has a mistake.
func (s *Service) Interfaces() (names []string) {
	sections, _ := s.source().WANSections() // Plan reports a mistake
	for _, section := range sections {
		names = append(names, section.Interface)
	}
	for _, running := range s.Instances() {
		names = append(names, running.Interface)
	}
	slices.Sort(names)
	return slices.DeleteFunc(slices.Compact(names), func(name string) bool { return name == "" })
}

// Apply remembers a plan, and has the daemons that stay take the file: those for which it has changed, or with always all.
// It returns why the settings are not all in force.
func (s *Service) Apply(p *Plan, always bool) error {
	failures := []error{p.Err()}
	for i := range p.Instances {
		instance := &p.Instances[i]
		at := slices.IndexFunc(p.before.Instances, func(old Instance) bool { return old.Name == instance.Name })
		if at < 0 {
			continue
		}
		request := control.Request{Command: control.Reload}
		if refusal := p.refusals[instance.Section]; refusal != nil {
			request = control.Request{Command: control.Refuse, Text: refusal.Error()}
			instance.Digest = ""
		} else if !always && p.before.Instances[at].Digest == instance.Digest {
			continue
		}
		// A daemon that is being started again reads the file by itself.
		if _, err := control.Ask(instance.Socket, request); err != nil && !errors.Is(err, control.ErrNotRunning) {
			failures = append(failures, fmt.Errorf("%s: %w", instance.Section, err))
			instance.Digest = ""
		}
	}
	next := state{Instances: p.Instances, Devices: p.before.Devices, Notices: p.Notices}
	for _, instance := range p.Instances {
		next.Held = append(next.Held, instance.Listen...)
	}
	if err := errors.Join(failures...); err != nil {
		next.Refusal = err.Error()
	}
	return errors.Join(append(failures, s.save(next))...)
}

func digestOf(data []byte) string {
	const kept = 4
	sum := sha256.Sum256(data)
	return fmt.Sprintf("%x", sum[:kept])
}

// readSettings refuses what aqmd could read and uci cannot, since LuCI would then show other settings than those in force.
func (s *Service) readSettings() (digest string, err error) {
	path := s.source().File
	data, err := os.ReadFile(path)
	for _, mark := range []string{"\ufeff", "\xff\xfe", "\xfe\xff"} {
		if bytes.HasPrefix(data, []byte(mark)) {
			return "", fmt.Errorf("uci cannot read %s: save it as UTF-8 without a byte order mark", path)
		}
	}
	return digestOf(data), err
}
