package sqm

import (
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"aqmd/packet"
	"aqmd/units"
)

var (
	networkdHeader = regexp.MustCompile(`(?m)^\s*\[(Match|Network|NetDev|CAKE)\]\s*$`)
	// ifbName matches the usual names of the device that a WAN's downloads are sent through, to be shaped.
	ifbName      = regexp.MustCompile(`^ifb(?:[-_4](.+)|\d*)$`)
	networkdRate = regexp.MustCompile(`^(\d+(?:\.\d+)?)\s*([KMG]?)$`)
)

// networkdModes has cake's word for each FlowIsolationMode.
var networkdModes = map[string]string{
	"none": "flowblind", "src-host": "srchost", "dst-host": "dsthost", "hosts": "hosts", "flows": "flows",
	"dual-src-host": "dual-srchost", "dual-dst-host": "dual-dsthost", "triple": "triple-isolate",
}

// networkdSwitches has cake's words for the keys that are on or off.
var networkdSwitches = []struct{ key, on, off string }{
	{key: "nat", on: "nat", off: "nonat"},
	{key: "wash", on: "wash", off: "nowash"},
	{key: "splitgso", on: "split-gso", off: "no-split-gso"},
	{key: "ackfilter", on: "ack-filter", off: "no-ack-filter"},
}

var networkdKeys = strings.Fields(`parent handle bandwidth autorateingress overheadbytes mpubytes compensationmode userawpacketsize
	flowisolationmode priorityqueueingpreset rttsec nat wash splitgso ackfilter`)

// readNetworkd reads a .network file. One for an ifb device gives the download of the WAN that it is named after.
func (in *input) readNetworkd(path, text string) error {
	device, s, err := parseNetworkd(path, text)
	if err != nil {
		return err
	}
	wan, d := device, packet.Upload
	if name := ifbName.FindStringSubmatch(device); name != nil {
		wan, d = name[1], packet.Download
	}
	if strings.ContainsAny(wan, "*?[! ") {
		wan = ""
	}
	q := in.networkdQueue(s, wan, d)
	q.leaveOutOthers(s, networkdKeys...)
	rate, err := s.networkdRate()
	if err != nil {
		return err
	}
	framing := ""
	if s.isSet("userawpacketsize", false) {
		framing = "raw"
	}
	framing = q.addFraming(framing, "overhead", s.options["overheadbytes"])
	framing = q.addFraming(framing, "mpu", s.options["mpubytes"])
	framing = q.addFraming(framing, "", s.options["compensationmode"])
	q.plan.directions[d] = direction{rate: rate, words: q.networkdWords(s), framing: framing}
	return nil
}

// networkdQueue returns the queue that the other direction's file has begun, or a new one.
func (in *input) networkdQueue(s *section, wan string, d packet.Direction) *queue {
	i := slices.IndexFunc(in.others, func(q *queue) bool {
		return q.program == networkd && q.plan.directions[d].words == "" && (q.wan == wan || q.wan == "" || wan == "")
	})
	if i < 0 {
		return in.addPlanned(networkd, s, wan)
	}
	if wan != "" {
		in.others[i].wan = wan
	}
	return in.others[i]
}

// parseNetworkd returns the Name in [Match], and the keys of [CAKE].
func parseNetworkd(path, text string) (device string, cake *section, err error) {
	cake = &section{enabled: true, options: map[string]option{}}
	header := ""
	for i, line := range strings.Split(text, "\n") {
		place := fmt.Sprintf("%s:%d", path, i+1)
		line = strings.TrimSpace(line)
		key, value, isPair := strings.Cut(line, "=")
		key = strings.TrimSpace(key)
		switch {
		case line == "" || line[0] == '#' || line[0] == ';':
		case line == "[CAKE]":
			header = line
			cake.place = place
		case line[0] == '[':
			header = line
		case header == "[Match]" && key == "Name":
			device = strings.TrimSpace(value)
		case header == "[CAKE]" && !isPair:
			return "", nil, fmt.Errorf("%s: %.60q is not a setting such as Bandwidth=20M", place, line)
		case header == "[CAKE]":
			if err := cake.store(strings.ToLower(key), option{value: value, place: place, name: key}); err != nil {
				return "", nil, err
			}
		}
	}
	if cake.place == "" {
		return "", nil, fmt.Errorf("%s: this is a file of systemd-networkd without a [CAKE] section, so it has nothing to import", path)
	}
	return device, cake, nil
}

// networkdRate gives a cake without a Bandwidth no limit, as Linux does.
func (s *section) networkdRate() (string, error) {
	o := s.options["bandwidth"]
	if s.isSet("autorateingress", false) {
		return "auto", nil
	}
	if o.value == "" {
		return "unlimited", nil
	}
	parts := networkdRate.FindStringSubmatch(o.value)
	if parts == nil {
		return "", o.fail(fmt.Sprintf("%.60q is not a rate such as 20M", o.value))
	}
	rate, err := units.ParseRate(parts[1] + strings.ToLower(parts[2]) + "bit")
	if err != nil {
		return "", o.fail(err.Error())
	}
	return rate.Word(), nil
}

func (q *queue) networkdWords(s *section) string {
	words := "cake"
	add := func(key, more string) {
		if o := s.options[key]; o.value != "" {
			o.value = more
			words = q.addWords(words, o)
		}
	}
	add("priorityqueueingpreset", s.get("priorityqueueingpreset"))
	mode := s.get("flowisolationmode")
	if word, known := networkdModes[mode]; known {
		mode = word
	}
	add("flowisolationmode", mode)
	for _, each := range networkdSwitches {
		switch {
		case s.get(each.key) == "aggressive":
			add(each.key, each.on+"-aggressive")
		case s.isSet(each.key, false):
			add(each.key, each.on)
		default:
			add(each.key, each.off)
		}
	}
	rtt := strings.NewReplacer(" ", "", "msec", "ms", "usec", "us", "sec", "s").Replace(s.get("rttsec"))
	if _, err := strconv.ParseFloat(rtt, 64); err == nil {
		rtt += "s" // systemd's unit for a bare number
	}
	add("rttsec", "rtt "+rtt)
	return words
}
