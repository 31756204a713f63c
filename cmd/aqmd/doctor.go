package main

import (
	"cmp"
	"errors"

	"github.com/spf13/cobra"

	"aqmd/internal/config"
	"aqmd/internal/daemon/bridge"
	"aqmd/internal/doctor"
	"aqmd/internal/netif"
)

func newDoctorCommand() *cobra.Command {
	var wan, lan string
	cmd := &cobra.Command{
		Use:     "doctor",
		Short:   "Check whether this host can shape, before a first run",
		Long:    "Check the kernel, the privileges and the interface, and name the cure for whatever is wrong. It shapes nothing.",
		Example: "  sudo aqmd doctor --wan eth0",
		Args:    noArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if settings, err := (config.Source{File: config.FindFile()}).Load(); err == nil && wan == "" && settings.WAN != "" {
				wan, lan = settings.WAN, cmp.Or(lan, settings.LAN)
			}
			if lan != "" && wan == "" {
				return errors.New("--lan needs --wan")
			}
			findings := doctor.Examine(wan, lan != "")
			if lan != "" {
				findings.NoteBridge(bridge.Check(wan, lan))
			}
			if err := printResult(cmd, findings.String()); err != nil || !findings.Failed() {
				return err
			}
			return errors.New("this host cannot shape yet")
		},
	}
	cmd.Flags().StringVar(&wan, "wan", "", "the interface `IF` to check; by default that of the settings file, or of the default route")
	cmd.Flags().StringVar(&lan, "lan", "", "check too that this interface `IF` can be bridged to the WAN")
	complete(cmd, "wan", netif.InterfaceNames)
	complete(cmd, "lan", netif.InterfaceNames)
	return cmd
}
