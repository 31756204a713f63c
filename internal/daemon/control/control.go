// Package control is the daemon's Unix socket, by which its owner asks and changes it.
// Each connection carries one request and one response, in JSON.
package control

import (
	"fmt"
	"os"
	"syscall"
	"time"

	"aqmd/internal/config"
	"aqmd/internal/daemon/status"
	"aqmd/internal/history/answer"
	"aqmd/internal/quality/compare"
	"aqmd/internal/text/when"
	"aqmd/internal/traffic"
	"aqmd/units"
)

// Command is what a request asks for.
type Command string

// The commands.
const (
	// Identify does nothing, but its response tells who is there.
	Identify Command = "identify"
	Set      Command = "set"
	Reload   Command = "reload"
	Status   Command = "status"
	Health   Command = "health"
	Flows    Command = "flows"
	Why      Command = "why"
	Events   Command = "events"
	Devices  Command = "devices"
	Forget   Command = "forget"
	Timeline Command = "timeline"
	// Charts draws the last minutes.
	Charts Command = "charts"
	// Device makes or lists temporary changes.
	Device      Command = "device"
	Password    Command = "password"
	Token       Command = "token"
	RevokeToken Command = "revoke_token"
	// Refuse tells the daemon why its service has not put new settings in force.
	Refuse Command = "refuse"
	// Load watches the line for a moment.
	Load Command = "load"
)

// Action is a temporary change to a device.
type Action string

// The actions.
const (
	Favour Action = "favour"
	Limit  Action = "limit"
	Undo   Action = "undo"
)

// Request is what a client sends.
type Request struct {
	Command Command `json:"command"`
	// Settings is for Set.
	Settings []config.Setting `json:"settings,omitempty"`
	// At is for Why, Events and Devices, and is nil for their defaults. Device is for Why, Devices, Forget and Device.
	At     *when.Span `json:"at,omitempty"`
	Device string     `json:"device,omitempty"`
	// Discreet keeps the devices out of the answer to Why or Events.
	Discreet bool `json:"discreet,omitempty"`
	// These are for Device. Without an Action it only lists, and without For a change has its usual length.
	Action Action        `json:"action,omitempty"`
	Rate   units.Rate    `json:"rate,omitempty"`
	For    time.Duration `json:"for,omitempty"`
	// Text is for Refuse and Password.
	Text string `json:"text,omitempty"`
	// All is for Forget, and Lift for Load.
	All  bool `json:"all,omitempty"`
	Lift bool `json:"lift,omitempty"`
}

// SpanOr returns At, or else an instant.
func (r *Request) SpanOr(instant time.Time) when.Span {
	if r.At == nil {
		return when.Span{From: instant, To: instant}
	}
	return *r.At
}

// Drawing is a chart.
type Drawing struct {
	Title string `json:"title"`
	SVG   string `json:"svg"`
}

// Response is what the daemon answers.
type Response struct {
	// Error is empty on success.
	Error    string   `json:"error,omitempty"`
	Warnings []string `json:"warnings,omitempty"`
	// Text is for people.
	Text string `json:"text,omitempty"`
	// Each of these answers the command of its name.
	Status   *status.Report      `json:"status,omitempty"`
	Flows    traffic.Connections `json:"flows,omitempty"`
	Why      *answer.Why         `json:"why,omitempty"`
	Events   answer.Events       `json:"events,omitempty"`
	Devices  *answer.Devices     `json:"devices,omitempty"`
	Load     *compare.Sample     `json:"load,omitempty"`
	Timeline *answer.Timeline    `json:"timeline,omitempty"`
	Charts   []Drawing           `json:"charts,omitempty"`
	// Changes answers Device.
	Changes status.Changes `json:"changes,omitempty"`
	// Namespace is the daemon's network namespace. Daemons in several can share one /run.
	Namespace string `json:"namespace"`
}

const (
	// maxMessage is many times the status of a daemon with the most classes, and more than the longest list of connections or of events.
	maxMessage = 4 << 20
	// exchangeTimeout outlasts the time in which the daemon gives up on both its packet loops.
	exchangeTimeout = 10 * time.Second
)

func ownNamespace() string {
	info, err := os.Stat("/proc/self/ns/net")
	if err != nil {
		return ""
	}
	stat, _ := info.Sys().(*syscall.Stat_t)
	return fmt.Sprint(stat.Ino)
}
