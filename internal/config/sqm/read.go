// Package sqm turns the settings of sqm-scripts into aqmd's.
package sqm

import (
	"cmp"
	"fmt"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"github.com/google/shlex"

	"aqmd/internal/config"
	"aqmd/internal/text/textfile"
)

// option is a value, and where and how it was written.
type option struct {
	value, origin string
}

// queue is the settings of one interface, under their names in OpenWrt, in lower case.
type queue map[string]option

// shellNames maps the variables of plain Linux to OpenWrt's options, where the two differ by more than case.
var shellNames = map[string]string{
	"uplink": "upload", "downlink": "download", "iface": "interface", "stab_mpu": "tcmpu", "stab_mtu": "tcmtu",
	"stab_tsize": "tctsize", "llam": "linklayer_adaptation_mechanism", "iecn": "ingress_ecn", "eecn": "egress_ecn",
	"zero_dscp_ingress": "squash_dscp", "ignore_dscp_ingress": "squash_ingress", "sqm_debug": "debug_logging",
}

var (
	assignment = regexp.MustCompile(`^([A-Za-z_]\w*)=(.*)$`)
	shellFile  = regexp.MustCompile(`(?i)^(.+)\.iface\.conf$`)
)

// read returns the queues of a file in either format.
func read(path string) ([]queue, error) {
	text, err := textfile.Read(path, config.MaxFileSize)
	if err != nil {
		return nil, err
	}
	var queues []queue
	var current queue // the UCI section being read
	variables := queue{}
	for i, line := range strings.Split(string(text), "\n") {
		place := fmt.Sprintf("%s:%d", path, i+1)
		words, err := shlex.Split(line)
		if err != nil {
			return nil, fmt.Errorf("%s: a quote is left open", place)
		}
		switch {
		case len(words) == 0 || words[0] == "package":
		case words[0] == "config":
			current = queue{}
			if len(words) > 1 && words[1] == "queue" {
				queues = append(queues, current)
			}
		case words[0] == "option" && current != nil && len(words) > 1:
			current[strings.ToLower(words[1])] = option{value: strings.TrimSpace(strings.Join(words[2:], " ")), origin: place + ": " + words[1]}
		case !variables.assign(words, place):
			return nil, fmt.Errorf("%s: %.60q is neither an option of a \"config queue\" nor an assignment such as UPLINK=20000", place, strings.TrimSpace(line))
		}
	}
	if len(variables) > 0 {
		if name := shellFile.FindStringSubmatch(filepath.Base(path)); name != nil && variables.get("interface") == "" {
			variables["interface"] = option{value: name[1], origin: path}
		}
		queues = append(queues, variables)
	}
	return queues, nil
}

// assign stores a line of shell assignments in q, and reports whether words is such a line.
func (q queue) assign(words []string, place string) bool {
	for _, word := range slices.DeleteFunc(words, func(w string) bool { return w == "export" }) {
		parts := assignment.FindStringSubmatch(strings.TrimSuffix(word, ";"))
		if parts == nil {
			return false
		}
		name := strings.ToLower(parts[1])
		q[cmp.Or(shellNames[name], name)] = option{value: strings.TrimSpace(parts[2]), origin: place + ": " + parts[1]}
	}
	return true
}

func (q queue) get(name string) string { return q[name].value }

// isOn reads a boolean option as OpenWrt's UCI does. An option that is not set counts as on.
func (q queue) isOn(name string) bool {
	return !slices.Contains([]string{"0", "no", "off", "false", "disabled"}, strings.ToLower(q.get(name)))
}
