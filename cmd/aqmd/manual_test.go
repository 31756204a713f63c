package main

import (
	"os"
	"strings"
	"testing"

	"github.com/spf13/pflag"
)

func TestTheManPageNamesEveryCommandAndFlagOfRun(t *testing.T) {
	roff, err := os.ReadFile("../../packaging/aqmd.8")
	if err != nil {
		t.Fatal(err)
	}
	var names []string
	for _, cmd := range newRootCommand().Commands() {
		if !cmd.Hidden {
			names = append(names, " "+cmd.Name())
		}
	}
	newRunCommand().Flags().VisitAll(func(f *pflag.Flag) {
		if !f.Hidden {
			names = append(names, "--"+f.Name)
		}
	})
	for _, name := range names {
		if !strings.Contains(string(roff), strings.ReplaceAll(name, "-", `\-`)) {
			t.Errorf("it lacks %s", name)
		}
	}
}
