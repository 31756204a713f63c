package detour

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"aqmd/internal/detour/bpf"
	"aqmd/internal/netif"
	"aqmd/packet"
)

const (
	// The filter's name records whether aqmd added the clsact qdisc too, so that
	// whoever cleans up after a crash knows whether to remove it.
	guestName = "aqmd"
	ownerName = "aqmd+clsact"

	// filterHandle is the tc handle of aqmd's filters. They are recognised by name, so its value is arbitrary.
	filterHandle = 0xa9d
	// usualPriority is early, so that other filters see each frame once, after
	// its detour, yet leaves the popular numbers 1 and 10 free.
	usualPriority = 9
)

// hooksMu keeps a hook's filters from changing between a look at them and the decision who owns the qdisc.
var hooksMu sync.Mutex

// hook is one tc hook of one interface. Upload is egress, and Download ingress.
type hook struct {
	index     int
	direction packet.Direction
}

func (h hook) link() netlink.Link {
	return &netlink.Device{LinkAttrs: netlink.LinkAttrs{Index: h.index}}
}

func (h hook) parent() uint32 {
	if h.direction == packet.Upload {
		return netlink.HANDLE_MIN_EGRESS
	}
	return netlink.HANDLE_MIN_INGRESS
}

func (h hook) opposite() hook { return hook{index: h.index, direction: 1 - h.direction} }

func (h hook) clsact() netlink.Qdisc {
	return &netlink.Clsact{QdiscAttrs: netlink.QdiscAttrs{
		LinkIndex: h.index, Handle: netlink.MakeHandle(0xffff, 0), Parent: netlink.HANDLE_CLSACT,
	}}
}

// filters returns aqmd's filter on the hook, if any, and the others.
func (h hook) filters() (ours *netlink.BpfFilter, others []netlink.Filter, err error) {
	all, err := netlink.FilterList(h.link(), h.parent())
	if err != nil {
		return nil, nil, fmt.Errorf("list tc filters: %w", err)
	}
	for _, filter := range all {
		if program, ok := filter.(*netlink.BpfFilter); ok && (program.Name == guestName || program.Name == ownerName) {
			ours = program
		} else {
			others = append(others, filter)
		}
	}
	return ours, others, nil
}

// qdiscType returns "clsact", "ingress", or "" if the interface has neither.
func (h hook) qdiscType() (string, error) {
	qdiscs, err := netlink.QdiscList(h.link())
	if err != nil {
		return "", fmt.Errorf("list qdiscs: %w", err)
	}
	for _, q := range qdiscs {
		if q.Attrs().Parent == netlink.HANDLE_CLSACT {
			return q.Type(), nil
		}
	}
	return "", nil
}

// CheckHooks reports what would keep aqmd from attaching to w.
func CheckHooks(w netif.WAN) error {
	if err := w.CheckIndex(); err != nil {
		return err
	}
	kind, err := hook{index: w.Index}.qdiscType()
	if kind == "ingress" {
		return fmt.Errorf("%s has an ingress qdisc, which leaves no room for aqmd's hooks: stop the shaper that added it "+
			"(sqm-scripts, wondershaper), or run \"tc qdisc del dev %[1]s ingress\"", w.Name)
	}
	return err
}

// attach puts a program on the hook, in place of any that a dead aqmd left.
func (h hook) attach(name bpf.Program, context programContext) error {
	program, err := context.load(name)
	if err != nil {
		return err
	}
	defer func() { _ = program.Close() }() // the filter keeps it alive

	if err := h.detach(); err != nil {
		return err
	}
	hooksMu.Lock()
	defer hooksMu.Unlock()
	err = netlink.QdiscAdd(h.clsact())
	created := err == nil
	if !created && !errors.Is(err, unix.EEXIST) {
		return fmt.Errorf("add a clsact qdisc: %w", needsOption(err, "CONFIG_NET_SCH_INGRESS", "sch_ingress"))
	}
	err = h.addFilter(program.FD(), created)
	if err != nil && created {
		return errors.Join(err, netlink.QdiscDel(h.clsact()))
	}
	return err
}

func (h hook) addFilter(programFD int, createdQdisc bool) error {
	_, others, err := h.filters()
	if err != nil {
		return err
	}
	sibling, _, err := h.opposite().filters()
	if err != nil {
		return err
	}
	name := guestName
	if createdQdisc || sibling != nil && sibling.Name == ownerName {
		name = ownerName
	}
	err = netlink.FilterAdd(&netlink.BpfFilter{
		FilterAttrs: netlink.FilterAttrs{
			LinkIndex: h.index, Parent: h.parent(), Handle: filterHandle, Priority: priorityBefore(others), Protocol: unix.ETH_P_ALL,
		},
		Fd: programFD, Name: name, DirectAction: true,
	})
	if err != nil {
		return fmt.Errorf("add a tc filter: %w", needsOption(err, "CONFIG_NET_CLS_BPF", "cls_bpf"))
	}
	return nil
}

// priorityBefore returns a priority that runs before the others, or as early as there is room.
func priorityBefore(others []netlink.Filter) uint16 {
	priority := uint16(usualPriority)
	for _, f := range others {
		priority = max(1, min(priority, f.Attrs().Priority-1))
	}
	// Filters of one kind and protocol can share a priority, and the newest runs first.
	for slices.ContainsFunc(others, func(f netlink.Filter) bool {
		return f.Attrs().Priority == priority && (f.Type() != "bpf" || f.Attrs().Protocol != unix.ETH_P_ALL)
	}) {
		priority++
	}
	return priority
}

// detach removes aqmd's filter, and the clsact qdisc if aqmd added it and nobody else uses it.
func (h hook) detach() error {
	hooksMu.Lock()
	defer hooksMu.Unlock()
	ours, others, err := h.filters()
	if err != nil || ours == nil {
		return err
	}
	sibling, neighbours, err := h.opposite().filters()
	if err != nil {
		return err
	}
	if ours.Name == ownerName && sibling == nil && len(others)+len(neighbours) == 0 {
		err = netlink.QdiscDel(h.clsact())
	} else {
		err = netlink.FilterDel(&netlink.BpfFilter{FilterAttrs: ours.FilterAttrs, Fd: -1})
	}
	if err != nil && !errors.Is(err, unix.ENODEV) {
		return fmt.Errorf("remove a tc filter: %w", err)
	}
	return nil
}

func (h hook) verify() error {
	ours, _, err := h.filters()
	if err == nil && ours == nil {
		return errors.New("one of aqmd's tc filters was removed")
	}
	return err
}

// RemoveStale removes the filters that a dead aqmd left on w, and reports whether there were any.
func RemoveStale(w netif.WAN) (removed bool, err error) {
	if err := w.CheckIndex(); err != nil {
		return false, err
	}
	// A device of aqmd's own lives only as long as its daemon.
	if strings.HasPrefix(w.Name, netif.DevicePrefix) || w.Shaped() {
		return false, nil
	}
	for _, d := range packet.Directions {
		h := hook{index: w.Index, direction: d}
		ours, _, err := h.filters()
		if err != nil {
			return removed, err
		}
		if ours == nil {
			continue
		}
		if err := h.detach(); err != nil {
			return removed, err
		}
		removed = true
	}
	return removed, nil
}

// needsOption explains the error with which the kernel refuses a kind of qdisc or filter that it lacks.
func needsOption(err error, option, module string) error {
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("the kernel lacks %s: run \"modprobe %s\", or install the package that has it (%w)", option, module, err)
	}
	return err
}
