//go:build router

package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"aqmd/internal/config"
	"aqmd/internal/traffic"
)

// labCommands returns commands that say where the simulator and the demo are.
func labCommands() []*cobra.Command { return []*cobra.Command{elsewhere("sim"), elsewhere("demo")} }

// edition follows the version.
const edition = ", router build"

func elsewhere(name string) *cobra.Command {
	return &cobra.Command{
		Use:                name,
		Short:              "Not in the router build",
		DisableFlagParsing: true,
		RunE: func(*cobra.Command, []string) error {
			return notInThisBuild(name)
		},
	}
}

func capturedConnections(*cobra.Command, string, config.Source) (traffic.Connections, error) {
	return nil, notInThisBuild("flows --trace")
}

func notInThisBuild(name string) error {
	return fmt.Errorf("%s is not in the router build: run it on a PC with the full one, which is the release's aqmd-linux-* binary, .deb or .rpm", name)
}
