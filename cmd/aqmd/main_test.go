package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
)

func TestMain(m *testing.M) { testscript.Main(m, map[string]func(){"aqmd": main}) }

func TestCommands(t *testing.T) {
	root, err := filepath.Abs("../..")
	if err != nil {
		t.Fatal(err)
	}
	testscript.Run(t, testscript.Params{Dir: "testdata", Setup: func(env *testscript.Env) error {
		env.Setenv("ROOT", root)
		// Under the race detector each exit would otherwise wait a second.
		env.Setenv("GORACE", os.Getenv("GORACE")+" atexit_sleep_ms=0")
		return nil
	}})
}
