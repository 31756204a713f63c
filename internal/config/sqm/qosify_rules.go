package sqm

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"aqmd/internal/config"
	"aqmd/internal/config/domains"
)

// maxQosifyLines is many times what the published lists have.
const maxQosifyLines = 4096

// qosifyLine matches a line that gives a mark or a class to a port, a name or an address.
var qosifyLine = regexp.MustCompile(`(?m)^[ \t]*((tcp|udp|dns|dns_c):\S+|[\d.]{7,}|[\da-fA-F]*:[\da-fA-F:]+)[ \t]+\+?\w+[ \t\r]*(#.*)?$`)

// qosifyKinds is what a line can match, in the order in which qosify lets one override another.
var qosifyKinds = []string{"addresses", "sites", "tcp", "udp"}

// qosifyRules is what qosify's lists say, and the classes that they may name.
type qosifyRules struct {
	lines   []qosifyMapping
	classes []*section
}

// qosifyMapping is one line of a list.
type qosifyMapping struct{ place, match, mark string }

func (r *qosifyRules) read(path, text string) error {
	for i, line := range strings.Split(text, "\n") {
		place := fmt.Sprintf("%s:%d", path, i+1)
		line, _, _ = strings.Cut(line, "#")
		words := strings.Fields(line)
		switch {
		case len(words) == 0:
		case len(words) != 2:
			return fmt.Errorf("%s: %.60q is not a rule of qosify, such as \"tcp:22 voice\"", place, strings.TrimSpace(line))
		case len(r.lines) == maxQosifyLines:
			return fmt.Errorf("%s: the limit is %d rules", place, maxQosifyLines)
		default:
			// A plus means that a packet's own mark stands. Few packets have one.
			r.lines = append(r.lines, qosifyMapping{place: place, match: words[0], mark: strings.TrimPrefix(words[1], "+")})
		}
	}
	return nil
}

// qosifyGroup is the lines of one kind that give one mark.
type qosifyGroup struct {
	kind, mark, place string
	values            []string
}

// rules returns one for each group, and one with its refusal for each line that a class cannot say.
func (r *qosifyRules) rules() (rules []rule) {
	var groups []*qosifyGroup
	for _, line := range r.lines {
		kind, value, err := line.convert()
		if err != nil {
			rules = append(rules, rule{place: line.place, name: line.match, refusal: err})
			continue
		}
		i := slices.IndexFunc(groups, func(g *qosifyGroup) bool {
			return g.kind == kind && g.mark == line.mark && len(g.values) < config.MaxClassValues
		})
		if i < 0 {
			i = len(groups)
			groups = append(groups, &qosifyGroup{kind: kind, mark: line.mark, place: line.place})
		}
		groups[i].values = append(groups[i].values, value)
	}
	slices.SortStableFunc(groups, func(a, b *qosifyGroup) int {
		return slices.Index(qosifyKinds, a.kind) - slices.Index(qosifyKinds, b.kind)
	})
	for _, g := range groups {
		rules = append(rules, g.rule(r.dscpOf(g.mark)))
	}
	return rules
}

func (g *qosifyGroup) rule(dscp string) rule {
	r := rule{place: g.place, name: g.mark + " " + g.kind}
	switch g.kind {
	case "addresses":
		r.set("remote", g.values...)
	case "sites":
		r.set("domains", g.values...)
	default:
		r.set("protocols", g.kind)
		r.set("ports", g.values...)
	}
	r.setPriority(dscp)
	return r
}

// dscpOf returns the mark that a class of qosify gives to uploads. Any other word is a mark itself.
func (r *qosifyRules) dscpOf(mark string) string {
	for _, class := range r.classes {
		if class.name == mark {
			return strings.TrimPrefix(cmp.Or(class.get("egress"), class.get("value"), class.get("ingress")), "+")
		}
	}
	return mark
}

func (m qosifyMapping) convert() (kind, value string, err error) {
	prefix, rest, _ := strings.Cut(m.match, ":")
	switch prefix {
	case "tcp", "udp":
		return prefix, rest, nil
	case "dns_c":
		return "", "", errors.New("aqmd matches the name that was asked for, and not its aliases")
	case "dns":
		name := strings.TrimPrefix(rest, "*.")
		if strings.ContainsAny(name, "*?[/") {
			return "", "", errors.New("a class takes whole domains, and no patterns")
		}
		domain, err := domains.Parse(name)
		return "sites", domain, err
	}
	return "addresses", m.match, nil
}
