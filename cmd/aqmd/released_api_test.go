package main

import (
	"bytes"
	"flag"
	"go/token"
	"go/types"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/gcexportdata"
	"golang.org/x/tools/go/packages"
)

// These tests hold the project to the record of what has been released.

const released = "../../testdata/released"

var recordRelease = flag.Bool("record", false, "if nothing released is missing, add today's names to the record")

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestReleasedGoAPI(t *testing.T) {
	config := &packages.Config{Mode: packages.NeedName | packages.NeedTypes}
	public, err := packages.Load(config, "aqmd/metrics", "aqmd/packet", "aqmd/qdisc", "aqmd/shaper", "aqmd/tun", "aqmd/units")
	must(t, err)
	if packages.PrintErrors(public) > 0 {
		t.FailNow()
	}
	for _, today := range public {
		path := filepath.Join(released, "api", today.Name+".export")
		record, err := os.ReadFile(path)
		must(t, err)
		then, err := gcexportdata.Read(bytes.NewReader(record), token.NewFileSet(), map[string]*types.Package{}, today.PkgPath)
		must(t, err)
		for _, change := range apidiff.Changes(then, today.Types).Changes {
			if !change.Compatible {
				t.Errorf("%s: %s", today.PkgPath, change.Message)
			}
		}
		if *recordRelease && !t.Failed() {
			var out bytes.Buffer
			must(t, gcexportdata.Write(&out, nil, today.Types)) // without positions, which would name local paths
			must(t, os.WriteFile(path, out.Bytes(), 0o644))
		}
	}
}
