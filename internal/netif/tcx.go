package netif

import (
	"fmt"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/link"

	"aqmd/packet"
)

// ProgramsAhead names other tools' tcx programs on that direction of w. The kernel runs them
// before aqmd's filter, and again when a packet returns from the detour.
func (w WAN) ProgramsAhead(d packet.Direction) (names []string) {
	hook := ebpf.AttachTCXEgress
	if d == packet.Download {
		hook = ebpf.AttachTCXIngress
	}
	attached, err := link.QueryPrograms(link.QueryOptions{Target: w.Index, Attach: hook})
	if err != nil {
		return nil // before Linux 6.6 there is no tcx
	}
	for _, program := range attached.Programs {
		names = append(names, programName(program.ID))
	}
	return names
}

// programName gives the program's id, as bpftool does, and its name if this process may know it.
func programName(id ebpf.ProgramID) string {
	number := fmt.Sprint("id ", id)
	program, err := ebpf.NewProgramFromID(id)
	if err != nil {
		return number
	}
	defer func() { _ = program.Close() }()
	info, err := program.Info()
	if err != nil || info.Name == "" {
		return number
	}
	return fmt.Sprintf("%q (%s)", info.Name, number)
}
