package sqm

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"aqmd/internal/config"
	"aqmd/packet"
	"aqmd/qdisc"
)

// rule is another shaper's rule, which becomes a class if aqmd takes it.
type rule struct {
	place, name string
	// settings lacks the name.
	settings []config.Setting
	// refusal says why no class can say the same. It is nil if one may.
	refusal error
}

// set adds a key of a class, unless it has no values.
func (r *rule) set(key string, values ...string) {
	if len(values) == 0 || values[0] == "" {
		return
	}
	key = "class." + key
	if slices.ContainsFunc(r.settings, func(s config.Setting) bool { return s.Key == key }) {
		r.refusal = errors.New("it matches at both ends, and a class at either")
	}
	r.settings = append(r.settings, config.Setting{Key: key, Values: values})
}

// setPriority gives the rule the priority that a mark stands for.
func (r *rule) setPriority(mark string) {
	priority, err := priorityOf(mark)
	if err != nil {
		r.refusal = err
	}
	r.set("priority", priority.String())
}

// The marks that cake's diffserv4, which these shapers use, puts into its lowest, its second and its highest tin.
var (
	bulkMarks  = []packet.DSCP{1, 8}
	videoMarks = []packet.DSCP{4, 16, 18, 20, 22, 24, 26, 28, 30, 34, 36, 38}
	voiceMarks = []packet.DSCP{32, 40, 44, 46, 48, 56}
)

func priorityOf(mark string) (qdisc.Priority, error) {
	code, err := config.ParseDSCP(mark)
	switch {
	case err != nil:
		return qdisc.Normal, fmt.Errorf("%.60q is not a DSCP", mark)
	case slices.Contains(videoMarks, code):
		return qdisc.Normal, fmt.Errorf("%s lies between normal and high, and aqmd finds calls without a rule", strings.ToUpper(mark))
	case slices.Contains(bulkMarks, code):
		return qdisc.Low, nil
	case slices.Contains(voiceMarks, code):
		return qdisc.High, nil
	}
	return qdisc.Normal, nil
}

// addClasses adds the rules that a class can say, and notes the others.
func (q *queue) addClasses(sheet *config.Sheet) {
	var taken []string
	for _, r := range q.plan.rules {
		name := r.name
		for n := 2; slices.Contains(taken, name) || name == qdisc.DefaultClass; n++ {
			name = fmt.Sprint(r.name, " ", n)
		}
		class := append([]config.Setting{{Key: "class.name", Values: []string{name}}}, r.settings...)
		err := r.refusal
		if err == nil {
			err = checkClass(*sheet, class)
		}
		if err != nil {
			q.note(r.place, fmt.Sprintf("the rule %.60q is not carried over: ", r.name)+withoutChoices(err))
			continue
		}
		taken = append(taken, name)
		sheet.Classes = append(sheet.Classes, class)
	}
}

// checkClass says why a sheet cannot have one more class.
func checkClass(sheet config.Sheet, class []config.Setting) error {
	if len(sheet.Classes) == config.MaxClasses {
		return fmt.Errorf("the limit is %d classes", config.MaxClasses)
	}
	sheet.Classes = [][]config.Setting{class}
	checked, err := config.Parse("class", sheet.TOML())
	if err != nil {
		// The place is in no file of the user's, and the examples are about aqmd's own settings.
		_, unplaced, _ := strings.Cut(err.Error(), ": ")
		cause, _, _ := strings.Cut(strings.TrimPrefix(unplaced, "class."), ", such as")
		return errors.New(cause)
	}
	// None of these shapers knows a device by its name, so this is a word that aqmd has not understood.
	if devices := checked.Rules[0].Devices; len(devices) > 0 {
		return fmt.Errorf("%.60q is not an address", devices[0])
	}
	return nil
}
