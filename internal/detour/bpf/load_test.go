package bpf

import (
	"errors"
	"os"
	"runtime"
	"testing"

	"golang.org/x/sys/unix"
)

// keepServiceCapabilities leaves the calling thread with CAP_NET_ADMIN and CAP_BPF. The thread ends with its goroutine.
func keepServiceCapabilities(t *testing.T) {
	t.Helper()
	runtime.LockOSThread()
	var sets [2]unix.CapUserData
	for _, capability := range []int{unix.CAP_NET_ADMIN, unix.CAP_BPF} {
		sets[capability/32].Effective |= 1 << (capability % 32)
		sets[capability/32].Permitted |= 1 << (capability % 32)
	}
	err := unix.Capset(&unix.CapUserHeader{Version: unix.LINUX_CAPABILITY_VERSION_3}, &sets[0])
	if errors.Is(err, unix.EPERM) && os.Getenv("CI") != "true" {
		t.Skip("eBPF needs root")
	}
	if _, _, errno := unix.Syscall(unix.SYS_BPF, 0, 0, 0); errno == unix.ENOSYS {
		t.Skip("there is no bpf system call, as under QEMU's user emulation")
	}
	if err != nil {
		t.Fatal(err)
	}
}

// The verifier is stricter without CAP_PERFMON, and what it checks depends on the settings.
func TestEveryProgramLoadsWithTheServicesCapabilities(t *testing.T) {
	keepServiceCapabilities(t)
	port, err := NewPortMaps()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = port.Close() }()
	observer, err := NewObserverMaps()
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = observer.Close() }()

	for _, settings := range []Settings{
		{},
		{KeepsIPsec: true},
		{RawIP: true, NeedsRoute: true},
		{Download: true},
		{Download: true, KeepsIPsec: true, Decapsulates: true},
		{Download: true, RawIP: true, KeepsIPsec: true, Decapsulates: true},
	} {
		settings.KeepsIPsec = settings.KeepsIPsec && KernelHasIPsec()
		for _, name := range []Program{Divert, Watch, Return, Guard, Clock} {
			for _, observer := range []*ObserverMaps{observer, nil} {
				program, err := Load(name, settings, port, observer)
				if err != nil {
					t.Fatalf("with %+v: %v", settings, err)
				}
				_ = program.Close()
			}
		}
	}
}
