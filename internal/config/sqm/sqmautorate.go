package sqm

import (
	"slices"
	"strconv"

	"aqmd/packet"
)

// sqm-autorate's defaults.
const (
	defaultBaseKbit   = 10000
	defaultMinPercent = 20
)

func isSQMAutorateNetwork(s *section) bool {
	return s.kind == "network" && s.get("upload_interface") != ""
}

// addSQMAutorate turns the file into an instance of cake-autorate, since both move the rates of sqm-scripts.
func (in *input) addSQMAutorate(sections []*section) error {
	network := sections[slices.IndexFunc(sections, isSQMAutorateNetwork)]
	s := &section{program: sqmAutorate, place: network.place, enabled: true, options: map[string]option{}}
	for _, each := range sections {
		if each.kind == "output" {
			continue // only about its log
		}
		s.notes = append(s.notes, each.notes...)
		for name, o := range each.options {
			s.options[name] = o
		}
	}
	for _, d := range packet.Directions {
		if err := s.renameRange(d); err != nil {
			return err
		}
	}
	s.notes = append(s.notes, note{place: s.place, text: `sqm-autorate may rise above its base rates, and these ranges end there: "auto" has no such end`})
	in.autorates = append(in.autorates, s)
	return nil
}

// renameRange replaces a direction's options with those of cake-autorate.
func (s *section) renameRange(d packet.Direction) error {
	device, base, least := d.String()+"_interface", d.String()+"_base_kbits", d.String()+"_min_percent"
	kbit, err := s.number(base, defaultBaseKbit)
	if err != nil {
		return err
	}
	percent, err := s.number(least, defaultMinPercent)
	if err != nil {
		return err
	}
	if kbit <= 0 {
		return s.options[base].fail("the rate must be above 0")
	}
	if percent <= 0 || percent > 100 {
		return s.options[least].fail("the share must be from 1 to 100")
	}
	side := autorateDefaults[d].side
	s.options[side+"_if"] = s.options[device]
	s.options["min_"+side+"_shaper_rate_kbps"] = option{value: strconv.FormatInt(kbit*percent/100, 10), place: s.place, name: least}
	s.options["max_"+side+"_shaper_rate_kbps"] = option{value: strconv.FormatInt(kbit, 10), place: s.place, name: base}
	delete(s.options, device)
	delete(s.options, base)
	delete(s.options, least)
	return nil
}
