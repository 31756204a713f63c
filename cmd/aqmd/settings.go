package main

import (
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"aqmd/internal/config"
	"aqmd/internal/netif"
	"aqmd/qdisc"
)

// addLiveFlags adds the settings that "aqmd set" can change.
func addLiveFlags(cmd *cobra.Command) {
	for _, flag := range config.SettingFlags() {
		if flag.Live {
			addFlag(cmd, flag)
		}
	}
	complete(cmd, "qdisc", qdisc.Names)
}

// addSettingFlags adds the flags that run and check share.
func addSettingFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.String("config", "", "the settings `FILE`, in TOML or UCI (without this and --wan: "+config.DefaultFile+", or else "+config.OpenWrtFile+")")
	flags.String("section", "", "the `NAME` of a WAN's section, in a UCI file with several")
	for _, flag := range config.SettingFlags() {
		addFlag(cmd, flag)
	}
	complete(cmd, "qdisc", qdisc.Names)
	complete(cmd, "wan", netif.InterfaceNames)
	complete(cmd, "lan", netif.InterfaceNames)
}

func addFlag(cmd *cobra.Command, flag config.SettingFlag) {
	switch flag.Kind {
	case config.Single:
		cmd.Flags().String(flag.Name, flag.Default, flag.Help)
	case config.Switch:
		cmd.Flags().Bool(flag.Name, false, flag.Help)
	case config.List:
		cmd.Flags().StringSlice(flag.Name, nil, flag.Help)
	}
}

func complete(cmd *cobra.Command, flag string, choices func() []string) {
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc(flag, func(*cobra.Command, []string, string) ([]string, cobra.ShellCompDirective) {
		return choices(), cobra.ShellCompDirectiveNoFileComp
	}))
}

// settingSource returns the file and the overrides that the given flags name.
func settingSource(cmd *cobra.Command) (source config.Source) {
	flags := cmd.Flags()
	// A command may lack either flag.
	source.File, _ = flags.GetString("config")
	source.Section, _ = flags.GetString("section")
	for _, flag := range config.SettingFlags() {
		if !flags.Changed(flag.Name) {
			continue
		}
		given := flags.Lookup(flag.Name).Value
		values := []string{given.String()}
		if list, isList := given.(pflag.SliceValue); isList {
			values = list.GetSlice()
		}
		source.Overrides = append(source.Overrides, flag.Settings(values...)...)
	}
	// The service names its file, so it never shapes an interface that nobody chose.
	if source.File == "" {
		source.DefaultRoute = netif.DefaultRouteInterface()
	}
	if source.File == "" && (source.Section != "" || !cmd.Flags().Changed("wan")) {
		source.File = config.FindFile()
	}
	return source
}
