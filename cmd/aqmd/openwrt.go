package main

import (
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"aqmd/internal/openwrt"
)

// newOpenWrtCommand returns what the init script and the LuCI app run. They come in step with the program, so it is no promise to others.
func newOpenWrtCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "openwrt", Short: "The parts of OpenWrt's init script and of the LuCI app", Hidden: true}
	cmd.AddCommand(newPlanCommand(), &cobra.Command{
		Use:   "interfaces",
		Short: "Print the logical interfaces that the service follows",
		RunE: func(cmd *cobra.Command, _ []string) error {
			return printResult(cmd, strings.Join(new(openwrt.Service).Interfaces(), "\n")+"\n")
		},
	}, &cobra.Command{
		Use:   "rpc list | rpc call METHOD",
		Short: "Answer rpcd for the LuCI app",
		RunE: func(cmd *cobra.Command, args []string) error {
			return new(openwrt.Service).AnswerRPC(args, cmd.InOrStdin(), cmd.OutOrStdout())
		},
	})
	return cmd
}

func newPlanCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "plan INTERFACE=DEVICE...",
		Short: "Print each daemon that procd should run, as its name, its section and its device, and reload those that stay",
	}
	dryRun := cmd.Flags().Bool("dry-run", false, "only fail if the settings cannot all be put in force")
	reload := cmd.Flags().Bool("reload", false, "reload even if the file has not changed")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		service := openwrt.Service{Up: map[string]string{}}
		for _, pair := range args {
			name, device, _ := strings.Cut(pair, "=")
			service.Up[name] = device
		}
		plan, log := service.Plan(), newSystemLogger()
		err := plan.Err()
		if *dryRun {
			return err
		}
		for _, notice := range plan.Notices {
			cmd.PrintErrln("aqmd:", notice)
			log.Info(notice)
		}
		if err = service.Apply(plan, *reload); err != nil {
			log.Error("the settings are not all in force", "cause", err)
		}
		var lines strings.Builder
		for _, instance := range plan.Instances {
			fmt.Fprintln(&lines, instance.Name, instance.Section, instance.Device)
		}
		return errors.Join(err, printResult(cmd, lines.String()))
	}
	return cmd
}
