package openwrt

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"net"
	"os"
	"slices"
	"syscall"

	"aqmd/internal/config"
	"aqmd/internal/daemon/control"
	"aqmd/internal/text/suggest"
)

// Plan is the daemons that the settings call for. A section that cannot be put in force keeps the daemon that it has.
type Plan struct {
	Instances []Instance
	// Notices are no failures.
	Notices []string

	service *Service
	before  state
	digest  string
	// refusals goes by the sections' names. That of the whole file is under "" too.
	refusals map[string]error
}

// Err returns why the settings cannot all be put in force.
func (p *Plan) Err() error {
	var all []error
	for _, section := range slices.Sorted(maps.Keys(p.refusals)) {
		if !slices.Contains(all, p.refusals[section]) {
			all = append(all, p.refusals[section])
		}
	}
	return errors.Join(all...)
}

// Plan changes nothing.
func (s *Service) Plan() *Plan {
	p := &Plan{service: s, before: s.state(), refusals: map[string]error{}}
	if info, err := os.Stat(s.Root + stagedFile); err == nil && info.Size() > 0 {
		p.Notices = append(p.Notices, "some changes are not committed, and so not in force: run uci commit aqmd; service aqmd reload")
	}
	sections, err := s.source().WANSections()
	isOff := len(sections) > 0 && !slices.ContainsFunc(sections, func(w config.WANSection) bool { return w.Enabled })
	if isOff {
		p.Notices = append(p.Notices, "nothing is shaped until a WAN in "+config.OpenWrtFile+" has: option enabled '1'")
		return p
	}
	digest, unreadable := s.readSettings()
	p.digest = digest
	if err := cmp.Or(unreadable, err); err != nil {
		p.refusals[""] = err
		p.keep(func(Instance) error { return err })
		return p
	}
	p.addSections(sections)
	return p
}

// addSections lets the daemons that run claim their devices and ports before new ones do.
func (p *Plan) addSections(sections []config.WANSection) {
	var wanted []Instance
	for _, section := range sections {
		if !section.Enabled {
			continue
		}
		instance, err := p.instanceOf(section)
		if err != nil {
			p.refusals[section.Name] = err
		} else if instance.Name != "" {
			wanted = append(wanted, instance)
		}
	}
	p.keep(func(old Instance) error { return p.refusals[old.Section] })
	isNew := func(i Instance) bool {
		return !slices.ContainsFunc(p.before.Instances, func(old Instance) bool { return old.Name == i.Name })
	}
	for _, wantsNew := range []bool{false, true} {
		for _, instance := range wanted {
			if isNew(instance) == wantsNew {
				p.add(instance)
			}
		}
	}
	// A section that is gone may be the one with the mistake, under a new name.
	p.keep(func(old Instance) error {
		if slices.ContainsFunc(sections, func(w config.WANSection) bool { return w.Name == old.Section }) {
			return p.refusals[old.Section]
		}
		return p.Err()
	})
}

// keep adds the running daemons for whose sections refusalOf has one, unless another has taken their place.
func (p *Plan) keep(refusalOf func(Instance) error) {
	for _, old := range p.before.Instances {
		isReplaced := slices.ContainsFunc(p.Instances, func(i Instance) bool { return i.Device == old.Device || i.Section == old.Section })
		if refusal := refusalOf(old); refusal != nil && !isReplaced {
			p.Instances = append(p.Instances, old)
			p.refusals[old.Section] = refusal
		}
	}
}

func (p *Plan) add(instance Instance) {
	if err := p.checkClaims(instance); err != nil {
		p.refusals[instance.Section] = fmt.Errorf("%s: %w", instance.Section, err)
		return
	}
	p.Instances = append(p.Instances, instance)
}

// instanceOf returns the zero Instance for a section that is sound, and has nothing to shape at present.
func (p *Plan) instanceOf(section config.WANSection) (Instance, error) {
	source := p.service.source()
	source.Section = section.Name
	c, err := source.Load()
	if err == nil && c.Logical != "" {
		c.WAN, err = p.deviceOf(section)
	}
	if err != nil || c.WAN == "" {
		return Instance{}, err
	}
	if p.service.sqmShapes(c.WAN) {
		p.Notices = append(p.Notices, fmt.Sprintf("%s: sqm-scripts is shaping %s, so aqmd leaves it alone. "+
			"To change over: service sqm stop; service sqm disable; service aqmd start", section.Name, c.WAN))
		return Instance{}, nil
	}
	return Instance{
		Name:    section.Label + "_" + digestOf([]byte(c.FixedSettings())),
		Section: section.Name, Interface: c.Logical, Device: c.WAN,
		Listen: c.Listen, Socket: cmp.Or(c.Socket, control.DefaultSocket(c.WAN)), Digest: p.digest,
	}, nil
}

func (p *Plan) deviceOf(section config.WANSection) (string, error) {
	name := section.Interface
	if device := p.service.Up[name]; device != "" {
		p.before.Devices[name] = device
		return device, nil
	}
	known, isReadable := p.service.logicalInterfaces()
	_, hasBeenUp := p.before.Devices[name]
	switch isMissing := isReadable && !slices.Contains(known, name); {
	case isMissing && !hasBeenUp:
		return "", fmt.Errorf("%s: %w", section.Name, suggest.Unknown("interface", name, known))
	case isMissing:
		// Its port may be another network's by now. One that netifd makes by itself, such as wwan_4, will be back.
		p.before.Devices[name] = ""
		p.Notices = append(p.Notices, fmt.Sprintf("%s: the interface %s is gone, and is shaped if it comes back.", section.Name, name))
	case p.before.Devices[name] == "":
		p.Notices = append(p.Notices, fmt.Sprintf("%s: the interface %s is not up, and is shaped once it is. If it is a device, write option device.", section.Name, name))
	}
	return p.before.Devices[name], nil
}

// checkClaims refuses a daemon that could not start beside the others.
func (p *Plan) checkClaims(instance Instance) error {
	for _, other := range p.Instances {
		if other.Device == instance.Device {
			return fmt.Errorf("the section %s shapes %s already, for IPv4 and IPv6 alike: keep one of them", other.Section, other.Device)
		}
	}
	for _, address := range instance.Listen {
		for _, other := range p.Instances {
			if slices.ContainsFunc(other.Listen, func(its string) bool { return config.ListenOverlaps(its, address) }) {
				return fmt.Errorf("listen: the section %s has the port of %s already", other.Section, address)
			}
		}
		if p.isHeldByAnother(address) {
			return fmt.Errorf("listen: another program has %s: choose another port, or off", address)
		}
	}
	return nil
}

// isHeldByAnother reports whether a program has a port that no daemon of aqmd's will give up.
func (p *Plan) isHeldByAnother(address string) bool {
	if !p.before.isKnown && len(control.UsualSockets()) > 0 {
		return false
	}
	if slices.ContainsFunc(p.before.Held, func(old string) bool { return config.ListenOverlaps(old, address) }) {
		return false
	}
	listener, err := net.Listen("tcp", address)
	if err == nil {
		_ = listener.Close() // it was only a trial
	}
	return errors.Is(err, syscall.EADDRINUSE)
}
