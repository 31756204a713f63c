package main

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"aqmd/internal/config"
)

func TestCheckWarnsOfAFileThatTheServiceWouldRefuse(t *testing.T) {
	for text, want := range map[string]bool{"overhead = 'docsis'": true, "wan = 'eth1'": false} {
		file := filepath.Join(t.TempDir(), "aqmd.toml")
		if err := os.WriteFile(file, []byte(text), 0o600); err != nil {
			t.Fatal(err)
		}
		said := strings.Join(doubtService(config.Source{File: file, DefaultRoute: "eth0"}), " ")
		if strings.Contains(said, "no WAN interface is set") != want {
			t.Errorf("of %q it says %q", text, said)
		}
	}
}
