package config

import (
	"fmt"
	"slices"
	"strings"

	"aqmd/internal/config/domains"
	"aqmd/internal/config/hours"
	"aqmd/internal/traffic/apps"
	"aqmd/internal/traffic/names"
	"aqmd/packet"
	"aqmd/qdisc"
	"aqmd/units"
)

// MaxDomains bounds the domains of all classes and their files. They take 4 MB.
const MaxDomains = 500_000

// Rule is how a class picks its packets, as it is written.
type Rule struct {
	Name string
	// Match lacks what changes with time: the addresses of the Devices, and the Hours.
	qdisc.Match
	// Devices is the hosts that are given by name.
	Devices []string
	Hours   hours.Hours
	// Quota is zero for a class without one.
	Quota Quota

	// sites gives the Match's label to the connections of the domains and the apps.
	sites         names.Rule
	domains, apps []string
	priority      qdisc.Priority
}

func (r *Rule) isEmpty() bool {
	return r.Empty() && len(r.Devices)+len(r.Hours)+len(r.domains)+len(r.apps) == 0
}

// SiteRules returns those of the classes that have domains or apps.
func (c *Config) SiteRules() (rules names.Rules) {
	for i := range c.Rules {
		if c.Rules[i].Labels != 0 {
			rules = append(rules, c.Rules[i].sites)
		}
	}
	return rules
}

// SetMatches says how each class picks its packets at present. It leaves the Rules, and copies of c, as they are.
func (c *Config) SetMatches(matches []qdisc.Match) {
	c.changeClasses(func(place int, class *qdisc.Class) { class.Match = matches[place] })
}

// HoldsDevices reports whether a class has max_each = "auto".
func (c *Config) HoldsDevices() bool {
	return slices.ContainsFunc(c.Directions[packet.Download].Qdisc.Classes(), func(class qdisc.Class) bool { return class.MaxEachByFrame })
}

// SetThrottles gives each class the cap that its quota calls for at present, or 0 for none.
func (c *Config) SetThrottles(throttles []units.Rate) {
	c.changeClasses(func(place int, class *qdisc.Class) { class.Throttle = throttles[place] })
}

func (c *Config) changeClasses(change func(place int, class *qdisc.Class)) {
	for i := range c.Directions {
		c.Directions[i].Qdisc = c.Directions[i].Qdisc.WithClassesChanged(change)
	}
}

func (c *classDraft) readDomains(s Setting) error {
	add := func(c *classDraft, text string) error {
		path, isFile := strings.CutPrefix(text, filePrefix)
		if !isFile {
			domain, err := domains.Parse(text)
			c.rule.domains = append(c.rule.domains, domain)
			return err
		}
		file := s
		file.Values = []string{path}
		c.domainFiles = append(c.domainFiles, file)
		c.rule.domains = append(c.rule.domains, text)
		return checkFullPath(path, "/etc/aqmd/games.txt")
	}
	return each(add)(c, s)
}

func (c *classDraft) addApp(text string) error {
	app, err := apps.Find(text)
	c.rule.apps = append(c.rule.apps, app.Name)
	return err
}

func (c *classDraft) addHours(text string) error {
	span, err := hours.Parse(text)
	c.rule.Hours = append(c.rule.Hours, span)
	return err
}

// resolveRules also reads the files of domains.
func (c *Config) resolveRules(drafts []classDraft) error {
	room := MaxDomains
	for i := range drafts {
		draft := &drafts[i]
		rule := draft.rule
		rule.Name, rule.priority = draft.name.value, draft.priority.value
		if err := c.resolveQuota(draft, &rule); err != nil {
			return err
		}
		rule.ByDevice = draft.capsEach()
		if len(rule.domains)+len(rule.apps) > 0 {
			set := rule.givenDomains()
			for _, file := range draft.domainFiles {
				if err := c.readDomainFile(file, set, room); err != nil {
					return file.fail(err)
				}
			}
			room -= set.Len()
			rule.Labels = 1 << i
			rule.sites = names.Rule{Label: rule.Labels, Domains: set.Set(), Calls: slices.Contains(rule.apps, apps.Calls)}
		}
		c.Rules = append(c.Rules, rule)
	}
	return nil
}

// givenDomains returns those of the apps, and those that are not in a file.
func (r *Rule) givenDomains() *names.SetBuilder {
	var set names.SetBuilder
	for _, domain := range r.domains {
		if !strings.HasPrefix(domain, filePrefix) {
			set.Add(domain)
		}
	}
	for _, app := range apps.All() {
		if slices.Contains(r.apps, app.Name) {
			for _, domain := range app.Domains {
				set.Add(domain)
			}
		}
	}
	return &set
}

// readDomainFile adds to set, until that has more domains than there is room for.
func (c *Config) readDomainFile(file Setting, set *names.SetBuilder, room int) error {
	warning, err := domains.ReadFile(file.Values[0], func(domain string) error {
		set.Add(domain)
		if set.Len() > room {
			return fmt.Errorf("the classes have more than the limit of %d domains", MaxDomains)
		}
		return nil
	})
	if warning != "" {
		c.Warnings = append(c.Warnings, file.Origin+": "+warning)
	}
	return err
}
