package main

import (
	"strings"
	"time"

	"github.com/spf13/cobra"

	"aqmd/internal/config"
	"aqmd/internal/config/hours"
	"aqmd/internal/daemon/leases"
	"aqmd/internal/daemon/rules"
	"aqmd/internal/netif"
	"aqmd/internal/traffic/apps"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "check",
		Short:   "Print the settings that run would use",
		Long:    "Print the settings that run would use, defaults included. It needs neither root nor the interface.\nOf a UCI file, it prints each enabled WAN.",
		Example: "  aqmd check --config /etc/aqmd/aqmd.toml\n  aqmd check --apps",
		Args:    noArgs,
	}
	addSettingFlags(cmd)
	printApps := cmd.Flags().Bool("apps", false, "print the domains of the built-in apps instead, with their sources")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *printApps {
			return printResult(cmd, apps.Text)
		}
		return check(cmd)
	}
	return cmd
}

func check(cmd *cobra.Command) error {
	sources, err := settingSource(cmd).Each()
	if err != nil {
		return err
	}
	var texts []string
	for _, source := range sources {
		settings, err := source.Load()
		if err != nil {
			return err
		}
		for _, guess := range settings.Guesses {
			cmd.PrintErrln("aqmd: note:", guess)
		}
		printWarnings(cmd, doubtService(source))
		printWarnings(cmd, settings.Warnings)
		wan, _ := netif.FindWAN(settings.WAN) // it need not exist yet
		printWarnings(cmd, settings.DoubtListen(wan.Addresses()))
		trackRules(cmd, &settings)
		heading := ""
		if len(sources) > 1 {
			heading = "# section " + source.Section + "\n"
		}
		texts = append(texts, heading+settings.String())
	}
	return printResult(cmd, strings.Join(texts, "\n"))
}

// doubtService warns of a file that works only with a guessed WAN. The service names its file, and then no WAN is guessed.
func doubtService(source config.Source) (warnings []string) {
	if source.File == "" || source.DefaultRoute == "" {
		return nil
	}
	source.DefaultRoute = ""
	if _, err := source.Load(); err != nil {
		return []string{"the service guesses no interface, and would not start: " + err.Error()}
	}
	return nil
}

// trackRules looks up the rules' devices and the time zone on this machine, and warns of what it cannot find.
func trackRules(cmd *cobra.Command, c *config.Config) *rules.Tracker {
	now := time.Now()
	tracker := &rules.Tracker{ZoneSource: hours.ThisMachine()}
	tracker.Use(c)
	err := tracker.Update(now)
	if err == nil && len(c.Leases) > 0 {
		_, err = leases.Read(c.Leases, now) // "aqmd status" needs them even where no rule does
	}
	if err != nil {
		printWarnings(cmd, strings.Split(err.Error(), "\n"))
	}
	printWarnings(cmd, tracker.DeviceNotes())
	printWarnings(cmd, tracker.ClockNotes(now))
	return tracker
}
