package sqm

import (
	"cmp"
	"fmt"
	"strings"

	"aqmd/qdisc"
)

// withFraming adds the link layer to a direction.
func (q *queue) withFraming(s script, d direction) (direction, error) {
	framing, err := q.framing(s)
	if err != nil || framing == "" {
		return d, err
	}
	spec, err := qdisc.Parse(d.words)
	switch {
	case err != nil:
	case spec.Link.Framing == nil:
		d.framing = framing
	case strings.HasPrefix(framing, "raw"):
		q.leaveOut(q.options["linklayer"], "the extra words set a framing too, and a size table cannot be put below it")
	default:
		// The extra words come after the link layer's, and add to them.
		d.words = strings.Replace(d.words, "cake", "cake "+framing, 1)
	}
	return d, err
}

// framing returns the link layer in cake's words, or "" if it has no effect.
func (q *queue) framing(s script) (string, error) {
	layer := q.options["linklayer"]
	if layer.value == "" || strings.EqualFold(layer.value, "none") {
		if overhead := q.get("overhead"); overhead != "" && overhead != "0" {
			q.leaveOut(q.options["overhead"], "without a linklayer, sqm-scripts does not use it either")
		}
		return "", nil
	}
	words, err := q.linkLayerWords(layer)
	if err != nil {
		return "", err
	}
	mechanism := q.options["linklayer_adaptation_mechanism"]
	switch name := cmp.Or(strings.ToLower(mechanism.value), "default"); {
	case s.runsCake() && (name == "default" || name == "cake"):
		return words, nil
	case name == "tc_stab", !s.runsCake() && (name == "default" || name == "htb_private"):
		// Unlike cake, these add the overhead to the whole frame, with its Ethernet header.
		return "raw " + words, nil
	}
	q.leaveOut(layer, fmt.Sprintf("sqm-scripts does not use it either, since the mechanism %.60q does nothing with ", mechanism.value)+s.discipline)
	return "", nil
}

func (q *queue) linkLayerWords(layer option) (string, error) {
	overhead, err := q.number("overhead", 0)
	if err != nil {
		return "", err
	}
	words := fmt.Sprint("overhead ", overhead)
	if _, err := qdisc.ParseFraming(words); err != nil {
		return "", fmt.Errorf("%s: %w", q.options["overhead"].place, err)
	}
	mpu, err := q.number("tcmpu", 0)
	if err != nil {
		return "", err
	}
	if mpu != 0 {
		words += fmt.Sprint(" mpu ", mpu)
	}
	switch strings.ToLower(layer.value) {
	case "atm", "adsl":
		return words + " atm", nil
	case "ethernet":
		return words, nil
	}
	return "", layer.fail(fmt.Sprintf("%.60q is not none, ethernet or atm", layer.value))
}
