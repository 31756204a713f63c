package daemon

import (
	"errors"
	"fmt"
	"time"

	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/inside"
	"aqmd/internal/daemon/leases"
	"aqmd/internal/traffic"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/shaper"
	"aqmd/units"
)

const (
	// flowsWindow is how long the connections' rates are measured for.
	flowsWindow = time.Second
	// mostFlows bounds the answer, to about a megabyte.
	mostFlows = 4096
)

// connectionCounts is a copy of both caches. Its arrays are indexed by packet.Direction.
type connectionCounts struct {
	connections [2][]inside.Connection
	taken       [2]units.Time
	classes     []qdisc.Class
	leaseFiles  []string
}

func (d *daemon) countConnections() (*connectionCounts, error) {
	d.lock.take()
	defer d.lock.release()
	if d.stopped {
		return nil, errors.New("aqmd is stopping")
	}
	counts := &connectionCounts{classes: d.config.Classes(), leaseFiles: d.config.Leases}
	for _, way := range d.directions {
		counts.taken[way.way] = d.host.Now()
		for page := range inside.ConnectionPages {
			var found []inside.Connection
			err := way.loop.do(func(_ *shaper.Pump, now units.Time) { found = way.hosts.Connections(page, now) })
			if err != nil {
				return nil, err
			}
			counts.connections[way.way] = append(counts.connections[way.way], found...)
		}
	}
	return counts, nil
}

// readNamesForAWhile warns if none have been read so far.
func (d *daemon) readNamesForAWhile() (warnings []string, err error) {
	d.lock.take()
	defer d.lock.release()
	if !d.wantsNames() {
		warnings = []string{"no names of sites are known yet, since no class has domains or apps; " +
			"aqmd now reads the names of new connections for ten minutes, so open the site and ask again"}
	}
	d.namesUntil = d.host.Now().Add(namesForFlows)
	return warnings, d.switchNames()
}

// flows lists the connections. It counts them twice, so that the packet path need keep no rates.
func (d *daemon) flows() (response control.Response, err error) {
	response.Warnings, err = d.readNamesForAWhile()
	if err != nil {
		return response, err
	}
	before, err := d.countConnections()
	if err != nil {
		return response, err
	}
	time.Sleep(flowsWindow)
	now, err := d.countConnections()
	if err != nil {
		return response, err
	}
	names, err := leases.Read(now.leaseFiles, time.Now())
	if err != nil {
		response.Warnings = append(response.Warnings, "devices may lack their names: "+err.Error())
	}
	response.Flows = now.since(before, names)
	if count := len(response.Flows); count > mostFlows {
		response.Flows = response.Flows[:mostFlows]
		response.Warnings = append(response.Warnings, fmt.Sprintf("these are the %d busiest of %d connections", mostFlows, count))
	}
	return response, nil
}

// since joins the two directions of each connection, with their rates from before until now.
func (now *connectionCounts) since(before *connectionCounts, names leases.Leases) (all traffic.Connections) {
	places := map[packet.Key]int{}
	for _, way := range packet.Directions {
		earlier := map[packet.Key]inside.Fate{}
		for _, half := range before.connections[way] {
			earlier[half.Key] = half.Fate
		}
		window := now.taken[way].Sub(before.taken[way])
		for _, half := range now.connections[way] {
			if _, known := places[half.Key]; !known {
				places[half.Key] = len(all)
				all = append(all, now.describe(&half, names))
			}
			whole := &all[places[half.Key]]
			if half.Site != nil && (whole.Name == "" || half.Site.Stated) {
				whole.Name = half.Site.Name
			}
			whole.Call = whole.Call || half.HasMedia
			whole.Count(way, half.Sent, units.RateOf(half.Since(earlier[half.Key]).Sent, window))
		}
	}
	all.Sort()
	return all
}

func (now *connectionCounts) describe(half *inside.Connection, names leases.Leases) traffic.Connection {
	c := traffic.NewConnection(&half.Inside, half.Key.Src, half.Key.Protocol)
	if name := names.Name(c.Address, half.Inside.MAC); name != "" {
		c.Device = name
	}
	c.Class = qdisc.DefaultClass
	if int(half.Class) < len(now.classes) {
		c.Class = now.classes[half.Class].Name
	}
	return c
}
