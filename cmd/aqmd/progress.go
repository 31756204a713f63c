//go:build !router

package main

import (
	"fmt"
	"os"
	"time"

	"github.com/spf13/cobra"
)

// progress shows on standard error what a long command is doing: on one
// changing line of a terminal, and elsewhere as a line for each stage.
type progress struct {
	cmd   *cobra.Command
	stage string
}

func (p *progress) show(stage, detail string) {
	switch {
	case isTerminal(os.Stderr):
		p.cmd.PrintErr("\r\x1b[K", stage, " ", detail)
	case stage != p.stage:
		p.cmd.PrintErrln(stage)
	}
	p.stage = stage
}

func (p *progress) done() {
	if p.stage != "" && isTerminal(os.Stderr) {
		p.cmd.PrintErr("\r\x1b[K")
	}
}

// slowProgress shows a share that is done, but only once a command has turned out to be slow.
type slowProgress struct {
	progress
	due time.Time // nothing is shown before this time
}

func (p *slowProgress) share(done float64) {
	if time.Now().Before(p.due) {
		return
	}
	p.show(fmt.Sprintf("Simulating: %.0f%%", 100*done), "")
	interval := 5 * time.Second // in a log, each update is a new line
	if isTerminal(os.Stderr) {
		interval = 200 * time.Millisecond // on a terminal, each update overwrites the last
	}
	p.due = time.Now().Add(interval)
}
