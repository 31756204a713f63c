//go:build !router

package main

import (
	"os"

	"github.com/spf13/cobra"
)

// labCommands returns the commands that the router build leaves out.
func labCommands() []*cobra.Command { return []*cobra.Command{newSimCommand(), newDemoCommand()} }

// edition follows the version.
const edition = ""

// save fills and commits the file, if there is one. Only those commands have optional files.
func (f *outputFile) save(write func(*os.File) error) error {
	if f == nil {
		return nil
	}
	if err := write(f.File); err != nil {
		return err
	}
	return f.commit()
}
