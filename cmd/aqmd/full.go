//go:build !router

package main

import "github.com/spf13/cobra"

// labCommands returns the commands that the router build leaves out.
func labCommands() []*cobra.Command { return []*cobra.Command{newSimCommand(), newDemoCommand()} }

// edition follows the version.
const edition = ""
