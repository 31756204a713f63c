package main

import (
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"aqmd/internal/config"
	"aqmd/internal/netif"
	"aqmd/qdisc"
)

// addLiveFlags adds the settings that can change while the daemon runs.
func addLiveFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.String("upload", "", "the upload's `RATE`, such as 20mbit, auto, 10mbit..200mbit, unlimited or file:PATH")
	flags.String("download", "", "the download's `RATE`")
	flags.String("qdisc", "", "the discipline of both directions, in tc's `WORDS`")
	complete(cmd, "qdisc", qdisc.Names)
}

// addSettingFlags adds the flags that run and check share.
func addSettingFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.String("config", "", "the settings `FILE`, in TOML or UCI (without this and --wan: "+config.DefaultFile+", or else "+config.OpenWrtFile+")")
	flags.String("section", "", "the `NAME` of a WAN's section, in a UCI file with several")
	flags.String("wan", "", "the interface `IF` that faces the modem (without this and a file: that of the default route)")
	flags.String("lan", "", "bridge this interface `IF` to the WAN, for a box in front of a router")
	addLiveFlags(cmd)
	flags.String("overhead", "", "the line's framing, in cake's `WORDS`, such as docsis or \"overhead 34\"")
	flags.String("delay", "", "hold each packet for `TIME` after the link, in each direction, to emulate distance")
	flags.StringSlice("exempt", nil, "far `ADDRESSES` that are reached without crossing the line, such as the modem's, separated by commas")
	flags.Bool("no-probes", false, "never probe servers, even if an automatic rate has no other evidence")
	flags.Bool("no-offload", false, "have the kernel cut large packets before aqmd reads them")
	flags.Bool("no-shortcut", false, "read every packet, even while the queue is empty")
	flags.Bool("realtime", false, "run the packet loops with real-time priority, for a box whose cores are busy")
	flags.String("listen", config.DefaultListen, "the `ADDR` of /metrics, or off")
	flags.String("socket", "", "the `PATH` of the control socket")
	complete(cmd, "wan", netif.InterfaceNames)
	complete(cmd, "lan", netif.InterfaceNames)
}

func complete(cmd *cobra.Command, flag string, choices func() []string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		return choices(), cobra.ShellCompDirectiveNoFileComp
	}))
}

// settingSource returns the file and the overrides that the given flags name.
func settingSource(cmd *cobra.Command) (source config.Source) {
	cmd.Flags().Visit(func(f *pflag.Flag) {
		value := f.Value.String()
		switch f.Name {
		case "config":
			source.File = value
		case "section":
			source.Section = value
		case "upload", "download":
			source.Overrides = append(source.Overrides, config.Flag(f.Name, f.Name+".rate", value))
		case "qdisc", "overhead", "delay":
			source.Overrides = append(source.Overrides, config.BothDirections(f.Name, value)...)
		case "exempt":
			exempt := config.Flag(f.Name, f.Name, "")
			exempt.Values, _ = cmd.Flags().GetStringSlice(f.Name) // it is such a flag
			source.Overrides = append(source.Overrides, exempt)
		case "no-offload", "no-probes", "no-shortcut":
			opposite := map[string]string{"true": "false", "false": "true"}[value]
			source.Overrides = append(source.Overrides, config.Flag(f.Name, strings.TrimPrefix(f.Name, "no-"), opposite))
		default:
			source.Overrides = append(source.Overrides, config.Flag(f.Name, f.Name, value))
		}
	})
	// The service names its file, so it never shapes an interface that nobody chose.
	if source.File == "" {
		source.DefaultRoute = netif.DefaultRouteInterface()
	}
	if source.File == "" && (source.Section != "" || !cmd.Flags().Changed("wan")) {
		source.File = config.FindFile()
	}
	return source
}
