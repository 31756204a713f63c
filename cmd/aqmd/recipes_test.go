package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
)

// The first block of the page is the settings that the recipes are added to.
func TestCheckAcceptsEveryRecipe(t *testing.T) {
	page, err := os.ReadFile("../../docs/recipes.md")
	must(t, err)
	blocks := regexp.MustCompile("(?s)```(\\w+)\n(.*?)```").FindAllStringSubmatch(string(page), -1)
	if recipes := strings.Count(string(page), "\n## "); len(blocks) != 1+recipes {
		t.Fatalf("%d recipes have %d blocks", recipes, len(blocks)-1)
	}
	leases := filepath.Join(t.TempDir(), "leases")
	must(t, os.WriteFile(leases, []byte("0 * 192.168.1.2 Emmas-iPad\n0 * 192.168.1.3 work-laptop\n0 * 192.168.1.4 xbox\n"), 0o600))
	check := func(settings string, flags ...string) {
		t.Helper()
		path := filepath.Join(t.TempDir(), "aqmd.toml")
		must(t, os.WriteFile(path, []byte("leases = '"+leases+"'\n"+blocks[0][2]+settings), 0o600))
		root := newRootCommand()
		root.SetArgs(append([]string{"check", "--config", path}, flags...))
		var warnings strings.Builder
		root.SetOut(new(strings.Builder))
		root.SetErr(&warnings)
		if err := root.Execute(); err != nil || warnings.Len() > 0 {
			t.Errorf("%s%v\ngives %v %s", settings, flags, err, &warnings)
		}
	}
	for _, block := range blocks[1:] {
		if block[1] == "toml" {
			check(block[2])
			continue
		}
		for line := range strings.Lines(block[2]) {
			_, flags, found := strings.Cut(line, "aqmd set ")
			if !found {
				t.Errorf("%q sets nothing", line)
			}
			check("", strings.Fields(flags)...)
		}
	}
}
