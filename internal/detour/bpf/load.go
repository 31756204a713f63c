// Package bpf holds aqmd's eBPF programs: their C, the objects built from it, and Go's view of the memory that they share.
package bpf

import (
	"encoding/binary"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync/atomic"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/features"
)

// "make bpf" names the compiler and its flags.
//go:generate go tool bpf2go -no-global-types -output-stem programs compiled programs.c

// Program is the name of one of the programs in programs.c.
type Program string

// The programs.
const (
	Divert Program = "aqmd_divert"
	Watch  Program = "aqmd_watch"
	Return Program = "aqmd_return"
	Guard  Program = "aqmd_guard"
	Clock  Program = "aqmd_clock"
)

// Settings is fixed before a program is loaded. common.h describes the fields.
type Settings struct {
	WANIndex, DeviceIndex uint32
	Download              bool
	RawIP                 bool
	NeedsRoute            bool
	KeepsIPsec            bool
	Decapsulates          bool
	// Observed is set by Load.
	Observed bool
}

// constantsSection holds the settings.
const constantsSection = ".rodata"

// parsed holds the objects from their first use until Forget.
var parsed atomic.Pointer[ebpf.CollectionSpec]

// objects returns what must not be changed.
func objects() (*ebpf.CollectionSpec, error) {
	if spec := parsed.Load(); spec != nil {
		return spec, nil
	}
	spec, err := loadCompiled()
	parsed.Store(spec)
	return spec, err
}

// Forget lets go of the parsed objects. The next use parses them again.
func Forget() { parsed.Store(nil) }

// Load hands a program to the kernel. The port and the observer may be nil.
func Load(name Program, settings Settings, port *PortMaps, observer *ObserverMaps) (*ebpf.Program, error) {
	given := mapSet{}
	if port != nil {
		maps.Copy(given, port.all)
	}
	if observer != nil {
		maps.Copy(given, observer.all)
	}
	settings.Observed = observer != nil
	program, err := load(name, settings, given)
	if err != nil {
		return nil, fmt.Errorf("load the eBPF program %s: %w", name, err)
	}
	return program, nil
}

func load(name Program, settings Settings, given mapSet) (*ebpf.Program, error) {
	all, err := objects()
	if err != nil {
		return nil, err
	}
	constants, err := newConstants(all, settings)
	if err != nil {
		return nil, err
	}
	// A map that is not given is named only by code that the settings rule out, but the kernel must still find one.
	own := mapSet{constantsSection: constants}
	defer func() { _ = own.close() }() // the program keeps them alive

	spec := all.Programs[string(name)].Copy()
	for i := range spec.Instructions {
		instruction := &spec.Instructions[i]
		if !settings.KeepsIPsec && calls(instruction, asm.FnSkbGetXfrmState) {
			// Without CAP_PERFMON the verifier also checks code that cannot run, and a kernel without IPsec lacks this helper.
			*instruction = asm.Mov.Imm(asm.R0, -1).WithMetadata(instruction.Metadata)
		}
		if !instruction.IsLoadFromMap() {
			continue
		}
		m := given[instruction.Reference()]
		if m == nil {
			m, err = own.get(instruction.Reference())
		}
		if err == nil {
			err = instruction.AssociateMap(m)
		}
		if err != nil {
			return nil, err
		}
	}
	return ebpf.NewProgram(spec)
}

func calls(instruction *asm.Instruction, helper asm.BuiltinFunc) bool {
	return instruction.IsBuiltinCall() && asm.BuiltinFunc(instruction.Constant) == helper
}

// newConstants returns the read-only section, with the settings filled in.
func newConstants(all *ebpf.CollectionSpec, settings Settings) (*ebpf.Map, error) {
	spec := all.Maps[constantsSection].Copy()
	compiled, isBytes := spec.Contents[0].Value.([]byte)
	if !isBytes {
		return nil, errors.New("the objects have no constants")
	}
	contents := slices.Clone(compiled)
	if _, err := binary.Encode(contents[all.Variables["settings"].Offset:], binary.NativeEndian, settings); err != nil {
		return nil, err
	}
	spec.Contents[0].Value = contents
	return newMap(spec)
}

// KernelHasIPsec reports whether Settings.KeepsIPsec may be set.
func KernelHasIPsec() bool {
	return !errors.Is(features.HaveProgramHelper(ebpf.SchedCLS, asm.FnSkbGetXfrmState), ebpf.ErrNotSupported)
}
