package bpf

import (
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/btf"
)

// eachObject runs a test on the objects of both byte orders. It needs no privilege.
func eachObject(t *testing.T, test func(*testing.T, *ebpf.CollectionSpec)) {
	t.Helper()
	paths, err := filepath.Glob("*.o")
	if err != nil || len(paths) != 2 {
		t.Fatalf("the objects are %v: %v", paths, err)
	}
	for _, path := range paths {
		spec, err := ebpf.LoadCollectionSpec(path)
		if err != nil {
			t.Fatal(err)
		}
		t.Run(path, func(t *testing.T) { test(t, spec) })
	}
}

// plainName is the same for a name in C and in Go.
func plainName(name string) string { return strings.ToLower(strings.ReplaceAll(name, "_", "")) }

// compareTypes holds the size of a Go type against that of a C type. For a struct of this
// package it goes on with the name, the offset and the type of each field.
func compareTypes(t *testing.T, path string, inGo reflect.Type, inC btf.Type) {
	t.Helper()
	if size, err := btf.Sizeof(inC); err != nil || uintptr(size) != inGo.Size() {
		t.Errorf("%s has %d bytes in Go, and %d in C (%v)", path, inGo.Size(), size, err)
	}
	switch inC := btf.UnderlyingType(inC).(type) {
	case *btf.Array:
		compareTypes(t, path+"[]", inGo.Elem(), inC.Type)
	case *btf.Struct:
		if inGo.Kind() == reflect.Struct {
			compareFields(t, path, inGo, inC)
		}
	}
}

func compareFields(t *testing.T, path string, inGo reflect.Type, inC *btf.Struct) {
	t.Helper()
	if inGo.NumField() != len(inC.Members) {
		t.Fatalf("%s has %d fields in Go, and %d in C", path, inGo.NumField(), len(inC.Members))
	}
	for i, member := range inC.Members {
		field := inGo.Field(i)
		bothPadding := field.Name == "_" && strings.HasPrefix(member.Name, "padding")
		sameName := plainName(field.Name) == plainName(member.Name)
		if !sameName && !bothPadding || field.Offset != uintptr(member.Offset.Bytes()) {
			t.Errorf("%s has %s at %d in Go, and %s at %d in C", path, field.Name, field.Offset, member.Name, member.Offset.Bytes())
		}
		compareTypes(t, path+"."+field.Name, field.Type, member.Type)
	}
}

func TestGoSeesTheStructsAsTheObjectsDo(t *testing.T) {
	eachObject(t, func(t *testing.T, spec *ebpf.CollectionSpec) {
		t.Helper()
		for name, inGo := range map[string]reflect.Type{
			"settings":        reflect.TypeFor[Settings](),
			"shared":          reflect.TypeFor[Shared](),
			"counters":        reflect.TypeFor[Counters](),
			"observer":        reflect.TypeFor[Observer](),
			"sample":          reflect.TypeFor[Sample](),
			"greeting":        reflect.TypeFor[Greeting](),
			"remote_prefix":   reflect.TypeFor[RemotePrefix](),
			"exempt_counters": reflect.TypeFor[ExemptCounters](),
		} {
			var inC *btf.Struct
			if err := spec.Types.TypeByName(name, &inC); err != nil {
				t.Fatal(err)
			}
			compareTypes(t, name, inGo, inC)
		}
		for section, inGo := range map[string]reflect.Type{sharedSection: reflect.TypeFor[Shared](), observerSection: reflect.TypeFor[Observer]()} {
			if size := spec.Maps[section].ValueSize; uintptr(size) != inGo.Size() {
				t.Errorf("%s has %d bytes, so it holds more than a %v", section, size, inGo)
			}
		}
	})
}

func TestGoHasTheObjectsConstants(t *testing.T) {
	inGo := map[string]uint64{
		"ARRIVAL_SLOTS": ArrivalSlots, "ARRIVAL_WINDOW": ArrivalWindow, "DEPARTURE_SLOTS": DepartureSlots, "DEPARTURE_SEQ_AT": DepartureSeqAt,
		"RECEIPT_SLOTS": ReceiptSlots, "RECEIPT_BYTES": ReceiptBytes, "SMALL_FRAME": SmallFrame, "KEY_VALID": KeyValid, "KEY_RETURNED_SHIFT": KeyReturnedShift,
		"STAMP_MASK": StampMask, "STAMP_TYPE_SHIFT": StampTypeShift, "MASKED_AT": MaskedAt, "MASKED_FLAG": MaskedFlag,
		"FLOW_GAP": uint64(FlowGap), "FLOW_SLOTS": FlowSlots, "PROBE_LENGTH": ProbeLength, "SAMPLE_BYTES": SampleBytes,
		"RING_BYTES": RingBytes, "MARK_HOLD": uint64(MarkHold), "VERSION_BITS": VersionBits,
		"GREETING_SPAN": GreetingSpan, "GREETING_BYTES": GreetingBytes, "GREETING_RING_BYTES": GreetingRingBytes,
	}
	eachObject(t, func(t *testing.T, spec *ebpf.CollectionSpec) {
		t.Helper()
		inC := map[string]uint64{}
		for _, name := range []string{"port_constants", "observer_constants"} {
			var constants *btf.Enum
			if err := spec.Types.TypeByName(name, &constants); err != nil {
				t.Fatal(err)
			}
			for _, constant := range constants.Values {
				inC[constant.Name] = constant.Value
			}
		}
		if !reflect.DeepEqual(inGo, inC) {
			t.Errorf("Go has %v, and C has %v", inGo, inC)
		}
	})
}

// The machine that runs the tests would load a program that breaks any of these rules.
func TestTheProgramsSuitEveryRouter(t *testing.T) {
	eachObject(t, func(t *testing.T, spec *ebpf.CollectionSpec) {
		t.Helper()
		for name, program := range spec.Programs {
			if program.License != "MIT" {
				t.Errorf("%s has the licence %q", name, program.License)
			}
			var source string
			for i := range program.Instructions {
				instruction := &program.Instructions[i]
				if line, isLine := instruction.Source().(*btf.Line); isLine {
					source = strings.TrimSpace(line.Line())
				}
				if fault := faultOf(instruction); fault != "" {
					t.Errorf("%s %s, with %v near %q", name, fault, instruction, source)
				}
			}
		}
	})
}

// faultOf says why some kernel or JIT would refuse an instruction, or returns "".
func faultOf(instruction *asm.Instruction) string {
	op := instruction.OpCode
	switch {
	case btf.CORERelocationMetadata(instruction) != nil:
		return "needs the kernel's BTF"
	case instruction.IsFunctionCall():
		return "calls a function that is not inlined"
	case op.Class().IsStore() && op.Mode() == asm.AtomicMode:
		return "has an atomic instruction"
	case op.Class().IsStore() && instruction.Dst == asm.RFP && op.Size() != asm.DWord:
		return "stores fewer than eight bytes to the stack"
	case op.Class() == asm.ALU64Class && slices.Contains([]asm.ALUOp{asm.Div, asm.Mod}, op.ALUOp()):
		return "divides in 64 bits"
	}
	return ""
}
