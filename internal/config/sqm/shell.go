package sqm

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"aqmd/internal/config/uci"
)

// Limits, each several times what a real file needs.
const (
	maxVariables = 512
	// maxValueLen also stops variables that repeat each other from filling the memory.
	maxValueLen = 8192
)

// shellNames maps the variables of plain Linux to OpenWrt's options, where the two differ by more than case.
var shellNames = map[string]string{
	"uplink": "upload", "downlink": "download", "iface": "interface", "stab_mpu": "tcmpu", "stab_mtu": "tcmtu",
	"stab_tsize": "tctsize", "llam": "linklayer_adaptation_mechanism", "iecn": "ingress_ecn", "eecn": "egress_ecn",
	"zero_dscp_ingress": "squash_dscp", "zero_dscp": "squash_dscp", "ignore_dscp_ingress": "squash_ingress", "ignore_dscp": "squash_ingress",
	"sqm_debug": "debug_logging", "sqm_verbosity_max": "verbosity",
}

// earlyRate matches the first names that cake-autorate had for its rates.
var earlyRate = regexp.MustCompile(`^((?:min|base|max)_[du]l)_rate$`)

func optionName(variable string) string {
	name := earlyRate.ReplaceAllString(strings.ToLower(variable), "${1}_shaper_rate_kbps")
	return cmp.Or(shellNames[name], name)
}

var (
	assignment = regexp.MustCompile(`(?s)^([A-Za-z_]\w*)=(.*)$`)
	variable   = regexp.MustCompile(`\$(\w+|\{\w+\})`)
)

// assign reads a file of shell assignments into s. It runs nothing: what only a shell could work out stays text.
func (s *section) assign(path, text string) error {
	statements, err := uci.Statements(text)
	if err != nil {
		return fmt.Errorf("%s:%w", path, err)
	}
	// open is the name of the variable that further words belong to, or empty.
	open := ""
	for _, statement := range statements {
		place := fmt.Sprintf("%s:%d", path, statement.Line)
		if !isOpenArray(s.get(open)) {
			open = ""
		}
		for _, word := range slices.DeleteFunc(slices.Clone(statement.Words), func(w string) bool { return w == "export" }) {
			o := s.options[open]
			if parts := assignment.FindStringSubmatch(word); parts != nil {
				open = optionName(parts[1])
				o = option{value: s.expand(parts[2]), place: place, name: parts[1]}
			} else if open != "" {
				o.value += " " + s.expand(word) // systemd, which reads these files too, needs no quotes
			} else {
				return fmt.Errorf("%s: %q is neither an option of a \"config queue\" nor an assignment such as UPLINK=20000", place, statement.Text())
			}
			if err := s.store(open, o); err != nil {
				return err
			}
		}
	}
	if isOpenArray(s.get(open)) {
		return s.options[open].fail("a bracket is left open")
	}
	return nil
}

func isOpenArray(value string) bool {
	return strings.HasPrefix(value, "(") && !strings.HasSuffix(value, ")")
}

func (s *section) store(name string, o option) error {
	o.value = strings.TrimSpace(o.value)
	s.options[name] = o
	switch {
	case len(o.value) > maxValueLen:
		return o.fail(fmt.Sprintf("the value is longer than the limit of %d bytes", maxValueLen))
	case len(s.options) > maxVariables:
		return o.fail(fmt.Sprintf("the file has more than the limit of %d variables", maxVariables))
	case strings.ContainsAny(o.value, curlyQuotes):
		return o.fail(`curly quotes must be straight ones (")`)
	}
	return nil
}

// expand puts in the values of earlier variables.
func (s *section) expand(text string) string {
	length := len(text)
	return variable.ReplaceAllStringFunc(text, func(reference string) string {
		o, isSet := s.options[optionName(strings.Trim(reference, "${}"))]
		if !isSet || length > 2*maxValueLen {
			return reference
		}
		length += len(o.value)
		return o.value
	})
}

var (
	opensBlock  = regexp.MustCompile(`(^|;)\s*(if|case|for|while|until)\s`)
	closesBlock = regexp.MustCompile(`(^|;)\s*(fi|esac|done)\b`)
)

// withoutLogic empties the lines of conditions and loops. It also returns the first such line, or 0.
func withoutLogic(text string) (plain string, firstLine int) {
	lines := strings.Split(text, "\n")
	depth := 0
	for i, line := range lines {
		code, _, _ := strings.Cut(line, "#")
		depth += len(opensBlock.FindAllString(code, -1))
		if depth <= 0 {
			continue
		}
		depth -= len(closesBlock.FindAllString(code, -1))
		lines[i] = ""
		firstLine = cmp.Or(firstLine, i+1)
	}
	return strings.Join(lines, "\n"), firstLine
}
