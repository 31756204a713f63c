package doctor

import (
	"errors"
	"os"
	"path/filepath"
	"testing"
)

func TestADeviceThatOnlyRootCanOpenStopsOnlyTheService(t *testing.T) {
	folder := t.TempDir()
	device := filepath.Join(folder, "tun")
	for _, c := range []struct {
		mode    os.FileMode
		systemd string
		warns   bool
	}{{0o600, folder, true}, {0o666, folder, false}, {0o600, filepath.Join(folder, "none"), false}} {
		if err := errors.Join(os.WriteFile(device, nil, c.mode), os.Chmod(device, c.mode)); err != nil {
			t.Fatal(err)
		}
		if err := checkServiceAccess(c.systemd, device); (err != nil) != c.warns {
			t.Errorf("%+v gives %v", c, err)
		}
	}
}
