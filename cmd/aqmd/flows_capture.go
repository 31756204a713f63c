//go:build !router

package main

import (
	"errors"
	"os"

	"github.com/spf13/cobra"

	"aqmd/internal/config"
	"aqmd/internal/sim/trace"
	"aqmd/internal/traffic"
)

// capturedConnections lists the connections of a capture, in the classes of the settings if those have a file.
func capturedConnections(cmd *cobra.Command, path string, settings config.Source) (traffic.Connections, error) {
	var capture traffic.Capture
	if settings.File != "" || settings.Section != "" {
		c, err := settings.Load()
		if err != nil {
			return nil, err
		}
		tracker := trackRules(cmd, &c)
		c.SetMatches(tracker.MatchesAtAnyHour())
		capture.Classes, capture.Sites, capture.InHours = c.Classes(), c.SiteRules(), tracker.InHours
	}
	name, file := "standard input", os.Stdin
	if path != "-" {
		opened, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		defer func() { _ = opened.Close() }()
		name, file = path, opened
	}
	err := trace.ReadCapture(name, file, func(a trace.Arrival) error {
		return capture.Add(traffic.Packet{Time: a.Time, Start: a.Header, Len: a.Size, SrcMAC: a.SrcMAC, DstMAC: a.DstMAC})
	})
	// A capture that was killed, or is still being written, ends within a packet.
	if errors.Is(err, trace.ErrCutOff) {
		printWarnings(cmd, []string{err.Error()})
	} else if err != nil {
		return nil, err
	}
	return capture.Connections(), nil
}
