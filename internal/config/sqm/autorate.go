package sqm

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"aqmd/internal/config"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

var (
	// autorateOwn matches the options of cake-autorate that say where and between which rates it works.
	autorateOwn = regexp.MustCompile(`^((min|base|max)_[du]l_shaper_rate_kbps|adjust_[du]l_shaper_rate|[du]l_if)$`)
	// autorateQuiet matches its other options that need no note: they are carried over, or only about its log.
	autorateQuiet = regexp.MustCompile(`^(enabled|reflectors|debug|link_layer|(output|log)_.*)$`)
)

// autorateDefaults has cake-autorate's letters for each direction, and its default rates. It is indexed by packet.Direction.
var autorateDefaults = [2]struct {
	side           string
	min, base, max units.Rate
}{
	packet.Upload:   {side: "ul", min: 5 * units.Mbit, base: 20 * units.Mbit, max: 35 * units.Mbit},
	packet.Download: {side: "dl", min: 5 * units.Mbit, base: 20 * units.Mbit, max: 80 * units.Mbit},
}

// autorateWAN is the interface of an instance that names none.
const autorateWAN = "wan"

func (s *section) isAutorate() bool {
	for name := range s.options {
		if autorateOwn.MatchString(name) {
			return true
		}
	}
	return false
}

// pair returns the queues, each with the instance of cake-autorate that moves its rates, and remarks about the other instances.
func (in *input) pair() (queues []*queue, remarks []string) {
	for _, s := range in.queues {
		queues = append(queues, &queue{section: s, wan: s.get("interface")})
	}
	queues = append(queues, in.others...)
	for _, s := range in.autorates {
		wan := cmp.Or(s.get("ul_if"), autorateWAN)
		matches := func(q *queue) bool { return q.wan == wan && q.autorate == nil && q.plan == nil }
		switch {
		case len(in.queues) == 0:
			q := &queue{section: &section{program: s.program, name: s.name, place: s.place, enabled: s.enabled}, wan: wan, autorate: s, bare: true}
			if s.program == darkmoon {
				q.note(s.place, "this is a file of darkmoon, and the discipline is aqmd's default in place of its cake")
			} else {
				q.note(s.place, "no file of sqm-scripts is given beside "+s.program+"'s, so the discipline is aqmd's default, without framing")
			}
			queues = append(queues, q)
		case !s.enabled:
			remarks = append(remarks, fmt.Sprintf("%s on %.60q is not carried over: it is disabled", s.program, wan))
		case !slices.ContainsFunc(queues, matches):
			remarks = append(remarks, fmt.Sprintf("%s on %.60q is not carried over: no queue is for that interface, so check its %s",
				s.program, wan, cmp.Or(s.options["ul_if"].name, "ul_if")))
		default:
			for _, q := range queues {
				if matches(q) {
					q.autorate = s
				}
			}
		}
	}
	return queues, remarks
}

// movingRate returns the range that cake-autorate moves a direction in. If it leaves that one alone,
// the rate stays the queue's own, which is 0 if it is not known.
func (q *queue) movingRate(d packet.Direction, own units.Rate) (string, error) {
	s := q.autorate
	defaults := autorateDefaults[d]
	name := func(which string) string { return which + "_" + defaults.side + "_shaper_rate_kbps" }
	if s.get("adjust_"+defaults.side+"_shaper_rate") == "0" {
		base, err := s.rate(name("base"), defaults.base)
		return cmp.Or(own, base).Word(), err
	}
	low, err := s.rate(name("min"), defaults.min)
	if err != nil {
		return "", err
	}
	high, err := s.rate(name("max"), defaults.max)
	if err != nil {
		return "", err
	}
	if s.get(name("min")) == "" || s.get(name("max")) == "" {
		q.note(s.place, fmt.Sprintf("it does not set both ends of the %s's range, so cake-autorate's default fills in: is that meant?", d))
	}
	if base := s.options[name("base")]; base.value != "" {
		q.leaveOut(base, "aqmd keeps the rate that it last found, and does not drift back to a base")
	}
	return s.rateRange(d, low, high, name("min"))
}

// rateRange writes a range. An error blames the option lowName.
func (s *section) rateRange(d packet.Direction, low, high units.Rate, lowName string) (string, error) {
	if low == 0 || low > high {
		return "", fmt.Errorf("%s: the %s's range runs from %v to %v: check %s", cmp.Or(s.options[lowName].place, s.place), d, low, high, lowName)
	}
	return low.Word() + ".." + high.Word(), nil
}

// ownRange returns the range that OpenMPTCProuter keeps in the queue itself. An end that is not set, or is 0, is the fixed rate.
func (q *queue) ownRange(d packet.Direction, fixed units.Rate) (string, error) {
	low, err := q.rate("min_"+d.String(), 0)
	if err != nil {
		return "", err
	}
	high, err := q.rate("max_"+d.String(), 0)
	if err != nil {
		return "", err
	}
	low, high = cmp.Or(low, fixed), cmp.Or(high, fixed)
	if low == high {
		return low.Word(), nil
	}
	return q.rateRange(d, low, high, "min_"+d.String())
}

// darkmoonFraming returns the link layer of darkmoon, which sets up cake itself. It is empty for the other programs.
func (q *queue) darkmoonFraming() string {
	o := q.autorate.options["link_layer"]
	if o.value == "" || o.value == "none" || o.value == "manual" {
		return ""
	}
	if _, err := qdisc.ParseFraming(o.value); err != nil {
		q.leaveOut(o, "it is not a framing of cake's")
		return ""
	}
	return o.value
}

// addAutorate adds what cake-autorate sets beside the rates.
func (q *queue) addAutorate(sheet *config.Sheet) {
	s := q.autorate
	if s == nil {
		return
	}
	for _, n := range s.notes {
		q.note(n.place, n.text)
	}
	isKnown := func(name string) bool { return autorateOwn.MatchString(name) || autorateQuiet.MatchString(name) }
	q.leaveOutUnknown(s, isKnown, "aqmd's controller has no such setting")
	// sqm-scripts cuts the name of its device for downloads to the length that Linux allows.
	if other := s.options["dl_if"]; other.value != "" && !strings.HasPrefix("ifb4"+q.wan, other.value) {
		q.leaveOut(other, "aqmd shapes the download on the WAN itself")
	}
	o := s.options["reflectors"]
	reflectors := strings.Fields(strings.Trim(o.value, "()"))
	if len(reflectors) > config.MaxReflectors {
		q.note(o.place, fmt.Sprintf("of the %d reflectors, only the first %d are carried over", len(reflectors), config.MaxReflectors))
		reflectors = reflectors[:config.MaxReflectors]
	}
	if len(reflectors) > 0 {
		sheet.Set("reflectors", reflectors...)
	}
}
