package main

import (
	"os"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/pflag"

	"aqmd/internal/autorate"
	"aqmd/internal/config"
	"aqmd/internal/daemon/control"
	"aqmd/internal/daemon/status"
	"aqmd/internal/health"
	"aqmd/internal/sim"
	"aqmd/metrics"
	"aqmd/qdisc"
)

func TestReleasedNames(t *testing.T) {
	for file, today := range map[string][]string{
		"commands.txt": commandsAndFlags(),
		"settings.txt": append(config.Keys(), prefixed("qdisc ", qdisc.Names())...),
		"json.txt": slices.Concat(
			jsonFields("status", reflect.TypeFor[status.Report]()),
			jsonFields("sim", reflect.TypeFor[sim.Summary]()),
			jsonFields("request", reflect.TypeFor[control.Request]()),
		),
		"metrics.txt": metricNames(),
		// apidiff does not look into a type that another package owns.
		"aliases.txt": slices.Concat(
			members("metrics.Auto", reflect.TypeFor[metrics.Auto]()),
			members("metrics.AutoReason", reflect.TypeFor[metrics.AutoReason]()),
			members("metrics.Problem", reflect.TypeFor[metrics.Problem]()),
			members("metrics.ProblemKind", reflect.TypeFor[metrics.ProblemKind]()),
		),
	} {
		path := filepath.Join(released, file)
		record, err := os.ReadFile(path)
		must(t, err)
		for line := range strings.Lines(string(record)) {
			if name := strings.TrimSpace(line); !slices.Contains(today, name) {
				t.Errorf("%s: %q was released, and is gone", file, name)
			}
		}
		if *recordRelease && !t.Failed() {
			slices.Sort(today)
			must(t, os.WriteFile(path, []byte(strings.Join(today, "\n")+"\n"), 0o644))
		}
	}
}

func prefixed(prefix string, names []string) (all []string) {
	for _, name := range names {
		all = append(all, prefix+name)
	}
	return all
}

// members lists a type's kind, methods and fields.
func members(name string, of reflect.Type) []string {
	names := []string{name + " " + of.Kind().String()}
	for method := range of.Methods() {
		names = append(names, name+"."+method.Name+"()")
	}
	if of.Kind() == reflect.Struct {
		for field := range of.Fields() {
			names = append(names, name+"."+field.Name+" "+field.Type.String())
		}
	}
	return names
}

func commandsAndFlags() (names []string) {
	for _, cmd := range newRootCommand().Commands() {
		names = append(names, cmd.Name())
		cmd.Flags().VisitAll(func(f *pflag.Flag) {
			names = append(names, cmd.Name()+" --"+f.Name)
			if f.Shorthand != "" {
				names = append(names, cmd.Name()+" -"+f.Shorthand)
			}
		})
	}
	return names
}

// jsonFields lists the dotted paths of the fields that a type is encoded with.
func jsonFields(path string, of reflect.Type) (names []string) {
	for of.Kind() == reflect.Pointer || of.Kind() == reflect.Slice {
		of = of.Elem()
	}
	if of.Kind() != reflect.Struct {
		return nil
	}
	for field := range of.Fields() {
		name, _, _ := strings.Cut(field.Tag.Get("json"), ",")
		switch {
		case field.Anonymous:
			names = append(names, jsonFields(path, field.Type)...)
		case name != "":
			names = append(names, path+"."+name)
			names = append(names, jsonFields(path+"."+name, field.Type)...)
		}
	}
	return names
}

// metricNames lists each metric with its labels, and the values of labels that alerts depend on.
func metricNames() (names []string) {
	descriptions := make(chan *prometheus.Desc)
	go func() {
		metrics.NewCollector(nil).Describe(descriptions)
		close(descriptions)
	}()
	nameAndLabels := regexp.MustCompile(`fqName: "(\w+)".*variableLabels: (\{.*?\})`)
	for description := range descriptions {
		parts := nameAndLabels.FindStringSubmatch(description.String())
		names = append(names, parts[1]+parts[2])
	}
	for _, kind := range health.ProblemKinds() {
		names = append(names, "kind="+string(kind))
	}
	for reason := range autorate.Reasons {
		names = append(names, "reason="+reason.String())
	}
	return names
}

// Each NAME.args in the folder is a command on a stored file, and NAME.out is what the release printed.
func TestReleasedFormats(t *testing.T) {
	t.Chdir(filepath.Join(released, "formats"))
	cases, err := filepath.Glob("*.args")
	must(t, err)
	if len(cases) == 0 {
		t.Fatal("there are no stored files")
	}
	for _, path := range cases {
		args, err := os.ReadFile(path)
		must(t, err)
		then, err := os.ReadFile(strings.TrimSuffix(path, ".args") + ".out")
		must(t, err)

		var today strings.Builder
		root := newRootCommand()
		root.SetArgs(strings.Fields(string(args)))
		root.SetOut(&today)
		must(t, root.Execute())
		// Later releases may print more, but all that was printed must still be there, in order.
		rest := "\n" + today.String()
		for line := range strings.Lines(string(then)) {
			at := strings.Index(rest, "\n"+line)
			if at < 0 {
				t.Fatalf("%s no longer prints %q:\n%s", args, line, today.String())
			}
			rest = rest[at+len(line):]
		}
	}
}
