package experiment

import (
	"errors"
	"fmt"
	"strings"
)

// Variant is some words, with one choice made in each pair of braces.
type Variant struct {
	Words string
	// Choices is what was chosen, between spaces.
	Choices string
}

// Expand returns each variant of words such as "codel target {2ms,5ms}", as a shell would. It refuses more than most.
func Expand(words string, most int) ([]Variant, error) {
	variants := []Variant{{}}
	for rest := words; rest != ""; {
		plain, inside, opened := strings.Cut(rest, "{")
		list, after, closed := strings.Cut(inside, "}")
		if opened != closed || strings.Contains(plain, "}") || strings.Contains(list, "{") {
			return nil, errors.New("its braces do not pair, as they do in {2ms,5ms}")
		}
		choices := strings.Split(list, ",")
		if len(variants)*len(choices) > most {
			return nil, fmt.Errorf("its braces give more than %d variants", most)
		}
		var longer []Variant
		for _, v := range variants {
			for _, choice := range choices {
				choice = strings.TrimSpace(choice)
				longer = append(longer, Variant{Words: v.Words + plain + choice, Choices: strings.TrimSpace(v.Choices + " " + choice)})
			}
		}
		variants = longer
		rest = after
	}
	for i := range variants {
		variants[i].Words = strings.Join(strings.Fields(variants[i].Words), " ")
	}
	return variants, nil
}
