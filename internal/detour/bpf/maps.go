package bpf

import (
	"errors"
	"fmt"
	"unsafe"

	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// The sections that hold one variable each.
const (
	sharedSection   = ".bss"
	observerSection = ".data.observer"
)

// sections has the name that tools such as bpftool show for each. Go maps them into memory.
var sections = map[string]string{sharedSection: "aqmd_shared", observerSection: "aqmd_observer"}

// mapSet holds maps by their names in the objects.
type mapSet map[string]*ebpf.Map

// newMapSet leaves nothing behind if it fails.
func newMapSet(names ...string) (mapSet, error) {
	set := mapSet{}
	for _, name := range names {
		if _, err := set.get(name); err != nil {
			return nil, errors.Join(err, set.close())
		}
	}
	return set, nil
}

// get creates the map unless the set has it.
func (s mapSet) get(name string) (*ebpf.Map, error) {
	if s[name] != nil {
		return s[name], nil
	}
	all, err := objects()
	if err != nil {
		return nil, err
	}
	spec := all.Maps[name].Copy()
	if shown, isSection := sections[name]; isSection {
		spec.Name = shown
		spec.Contents = nil // all zero
		spec.Flags |= unix.BPF_F_MMAPABLE
	}
	m, err := newMap(spec)
	if err == nil {
		s[name] = m
	}
	return m, err
}

func (s mapSet) close() (err error) {
	for _, m := range s {
		err = errors.Join(err, m.Close())
	}
	return err
}

func newMap(spec *ebpf.MapSpec) (*ebpf.Map, error) {
	m, err := ebpf.NewMap(spec)
	if err != nil {
		return nil, fmt.Errorf("create the eBPF map %s: %w", spec.Name, err)
	}
	return m, nil
}

// mappedSet is a set of maps, one of which is mapped into memory.
type mappedSet struct {
	all    mapSet
	memory []byte
}

// newMappedSet maps the section. It leaves nothing behind if it fails.
func newMappedSet(section string, others ...string) (mappedSet, error) {
	all, err := newMapSet(append(others, section)...)
	if err != nil {
		return mappedSet{}, err
	}
	memory, err := unix.Mmap(all[section].FD(), 0, int(all[section].ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return mappedSet{}, errors.Join(fmt.Errorf("share memory with the eBPF programs: %w", err), all.close())
	}
	return mappedSet{all: all, memory: memory}, nil
}

func (s *mappedSet) start() unsafe.Pointer { return unsafe.Pointer(&s.memory[0]) }

// close does nothing the second time.
func (s *mappedSet) close() error {
	if s.memory == nil {
		return nil
	}
	err := errors.Join(s.all.close(), unix.Munmap(s.memory))
	s.memory = nil
	return err
}
