package main

import (
	"errors"
	"math"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"

	"aqmd/internal/lab"
	"aqmd/units"
)

// From linux/pkt_sched.h: RED's attributes, the places of three bytes in its parameters, and a flag.
const (
	redParameters, redIdleTable, redMaxP = 1, 2, 3
	weightLogAt, cellLogAt, flagsAt      = 12, 14, 15
	adaptiveFlag                         = 4
)

// makeAdaptive has the WAN's RED adapt. tc's word does not: tc sends the flag
// in an attribute of its own, and the kernel starts its timer only for the one in the parameters.
func makeAdaptive(router *lab.Host, rate units.Rate) error {
	link, err := router.Netlink.LinkByName(lab.WAN)
	if err != nil {
		return err
	}
	leaf := &nl.TcMsg{Ifindex: int32(link.Attrs().Index), Parent: netlink.MakeHandle(1, 1)}
	return router.Do(func() error {
		old, err := readOptions(leaf)
		if err != nil {
			return err
		}
		parameters := old[redParameters]
		parameters[flagsAt] |= adaptiveFlag
		options := nl.NewRtAttr(nl.TCA_OPTIONS, nil)
		options.AddRtAttr(redParameters, parameters)
		options.AddRtAttr(redIdleTable, idleTable(parameters[weightLogAt], parameters[cellLogAt], rate))
		options.AddRtAttr(redMaxP, old[redMaxP])
		change := nl.NewNetlinkRequest(unix.RTM_NEWQDISC, unix.NLM_F_ACK)
		change.AddData(leaf)
		change.AddData(options)
		_, err = change.Execute(unix.NETLINK_ROUTE, 0)
		return err
	})
}

func readOptions(leaf *nl.TcMsg) (map[uint16][]byte, error) {
	dump := nl.NewNetlinkRequest(unix.RTM_GETQDISC, unix.NLM_F_DUMP)
	dump.AddData(&nl.TcMsg{})
	messages, err := dump.Execute(unix.NETLINK_ROUTE, unix.RTM_NEWQDISC)
	if err != nil {
		return nil, err
	}
	for _, m := range messages {
		if header := nl.DeserializeTcMsg(m); header.Ifindex == leaf.Ifindex && header.Parent == leaf.Parent {
			attributes, err := parseAttributes(m[header.Len():])
			if err != nil {
				return nil, err
			}
			return parseAttributes(attributes[nl.TCA_OPTIONS])
		}
	}
	return nil, errors.New("the WAN has no RED")
}

func parseAttributes(data []byte) (map[uint16][]byte, error) {
	list, err := nl.ParseRouteAttr(data)
	attributes := map[uint16][]byte{}
	for _, a := range list {
		attributes[a.Attr.Type&nl.NLA_TYPE_MASK] = a.Value
	}
	return attributes, err
}

// idleTable gives the bits by which the average shifts down after an idle time, for each cell of that time.
// A change must bring one, and the kernel does not show the old.
func idleTable(weightLog, cellLog byte, rate units.Rate) []byte {
	const tick, cells, mostBits = 64 * time.Nanosecond, 256, 31
	decayPerTick := -math.Log1p(-math.Ldexp(1, -int(weightLog))) / float64(rate.TimeFor(averagePacket)/tick)
	table := make([]byte, cells)
	for i := range table {
		table[i] = byte(min(math.Ldexp(float64(i), int(cellLog))*decayPerTick, mostBits))
	}
	table[cells-1] = mostBits
	return table
}
