package config

import (
	"cmp"
	"strconv"
	"time"

	"aqmd/qdisc"
	"aqmd/units"
)

// These tables are the one home of each setting. The TOML key, the UCI option, the flag, what
// "aqmd check" prints and whether a reload may change it all follow from its row, in this order.

// generalKeys stand above the first section.
var generalKeys = []row[Config, Config]{
	{
		name: "wan", needsRestart: true,
		value: text(parseInterface, func(c *Config) *string { return &c.WAN }),
		flag:  "the interface `IF` that faces the modem (without this and a file: that of the default route)",
	},
	{
		name: "lan", needsRestart: true,
		value: text(parseInterface, func(c *Config) *string { return &c.LAN }),
		flag:  "bridge this interface `IF` to the WAN, for a box in front of a router",
	},
	{
		name: "listen", byDefault: always(DefaultListen), needsRestart: true,
		value: value[Config, Config]{kind: List, read: (*Config).readListen, format: (*Config).quoteListen},
		flag:  "the `ADDR` of the page and /metrics, several with commas, or off", usuallySingle: true,
	},
	{
		name:  "listen_names",
		value: list(each((*Config).addListenName), func(c *Config) []string { return c.ListenNames }),
	},
	{
		name: "socket", needsRestart: true,
		value: text(parseSocket, func(c *Config) *string { return &c.Socket }),
		flag:  "the `PATH` of the control socket",
	},
	{
		name: "state", needsRestart: true,
		value: text(parseState, func(c *Config) *string { return &c.State }),
		flag:  "the `FOLDER` of the history, or off (without this: the service's own, or else memory)",
	},
	{
		name: "month_starts", byDefault: always("1"), quiet: true,
		value: general(parseDayOfMonth, func(day DayOfMonth) string { return strconv.Itoa(int(day)) }, func(c *Config) *DayOfMonth { return &c.MonthStarts }),
	},
	{
		name: "device_metrics", byDefault: always("false"), quiet: true,
		value: toggle(func(c *Config) *bool { return &c.DeviceMetrics }),
		flag:  "export each device's traffic and delay at /metrics, by name",
	},
	{
		name: "offload", byDefault: always("true"), needsRestart: true,
		value: toggle(func(c *Config) *bool { return &c.Offload }),
		flag:  "have the kernel cut large packets before aqmd reads them",
	},
	{
		name: "shortcut", byDefault: always("true"),
		value: toggle(func(c *Config) *bool { return &c.Shortcut }),
		flag:  "read every packet, even while the queue is empty",
	},
	{
		name: "realtime", byDefault: always("false"),
		value: toggle(func(c *Config) *bool { return &c.Realtime }),
		flag:  "run the packet loops with real-time priority, for a box whose cores are busy",
	},
	{
		name: "probes", byDefault: always("true"),
		value: toggle(func(c *Config) *bool { return &c.Probes }),
		flag:  "never probe servers, even if an automatic rate has no other evidence",
	},
	{
		name:  "reflectors",
		value: list((*Config).readReflectors, func(c *Config) []string { return c.Reflectors }),
	},
	{
		name:  "exempt",
		value: list((*Config).readExempt, (*Config).ExemptWords),
		flag:  "far `ADDRESSES` that are reached without crossing the line, such as the modem's, separated by commas",
	},
	{
		name: "leases", keepsSpaces: true,
		value: value[Config, Config]{kind: List, read: (*Config).readLeases, format: (*Config).quoteLeases},
	},
}

// directionKeys stand in [upload] and [download], or above the first section for both.
var directionKeys = []row[directionDraft, Direction]{
	{
		name: "rate", unshared: true, live: true,
		value: scalar(parsePace, func(d *directionDraft) *given[Pace] { return &d.rate }, func(d *Direction) string { return Quote(d.Word()) }),
		flag:  "the DIRECTION's `RATE`, such as 20mbit, auto, 10mbit..200mbit, unlimited or file:PATH",
	},
	{
		name: "qdisc", byDefault: func(c defaultContext) string { return defaultQdisc[c.direction] }, live: true,
		value: scalar(qdisc.Parse, func(d *directionDraft) *given[qdisc.Spec] { return &d.qdisc }, func(d *Direction) string {
			return Quote(d.Qdisc.Describe(qdisc.Line{Rate: d.Rate, MTU: EthernetMTU}))
		}),
		flag: "the discipline of both directions, in tc's `WORDS`",
	},
	{
		name: "overhead",
		value: scalar(qdisc.ParseFraming, func(d *directionDraft) *given[qdisc.Framing] { return &d.framing }, func(d *Direction) string {
			return Quote(d.Framing.String())
		}),
		flag: "the line's framing, in cake's `WORDS`, such as docsis or \"overhead 34\"",
	},
	{
		name: "delay",
		value: scalar(parseDelay, func(d *directionDraft) *given[time.Duration] { return &d.delay }, func(d *Direction) string {
			return quoteIf(d.Delay != 0, units.TimeWord(d.Delay))
		}),
		flag: "hold each packet for `TIME` after the link, in each direction, to emulate distance",
	},
	{
		name: "host_queues", byDefault: withHomeRules,
		value: rule(func(d *directionDraft) *given[bool] { return &d.hostQueues }, func(d *Direction) bool { return d.Qdisc.HostQueues() }),
	},
	{
		name: "multicast_first", byDefault: withHomeRules,
		value: rule(func(d *directionDraft) *given[bool] { return &d.multicastFirst }, func(d *Direction) bool { return d.Qdisc.MulticastFirst() }),
	},
	{
		name: "own_marks", byDefault: withHomeRules, unshared: true, downloadOnly: true,
		value: rule(func(d *directionDraft) *given[bool] { return &d.ownMarks }, func(d *Direction) bool { return d.OwnMarks }),
	},
	{
		name: "calls_first", byDefault: withHomeRules,
		value: rule(func(d *directionDraft) *given[bool] { return &d.callsFirst }, func(d *Direction) bool { return d.Qdisc.CallsFirst() }),
	},
}

// classKeys stand in a [[class]].
var classKeys = []row[classDraft, Rule]{
	{name: "name", value: scalar(parseClassName, func(c *classDraft) *given[string] { return &c.name }, func(r *Rule) string { return Quote(r.Name) })},
	{name: "hosts", value: list(each((*classDraft).addHost), hostWords)},
	{name: "domains", value: list((*classDraft).readDomains, func(r *Rule) []string { return r.domains })},
	{name: "apps", value: list(each((*classDraft).addApp), func(r *Rule) []string { return r.apps })},
	{name: "remote", value: list(each((*classDraft).addRemote), func(r *Rule) []string { return addressWords(r.Remote) })},
	{name: "protocols", value: list(each((*classDraft).addProtocol), protocolWords)},
	{name: "ports", value: list(each((*classDraft).addPorts), portWords)},
	{name: "dscp", value: list(each((*classDraft).addDSCP), dscpWords)},
	{name: "hours", keepsSpaces: true, value: list(each((*classDraft).addHours), hourWords)},
	{name: "priority", value: scalar(parsePriority, func(c *classDraft) *given[qdisc.Priority] { return &c.priority }, func(r *Rule) string {
		return quoteIf(r.priority != qdisc.Normal, r.priority.String())
	})},
	{name: "quota", value: scalar(parseQuota, func(c *classDraft) *given[Quota] { return &c.quota }, func(r *Rule) string {
		return quoteIf(r.Quota.Volume != 0, r.Quota.word())
	})},
	{name: "over_quota", value: scalar(parseOverQuota, func(c *classDraft) *given[units.Rate] { return &c.overQuota }, func(r *Rule) string {
		return quoteIf(r.Quota.Volume != 0, cmp.Or(r.Quota.Over, units.Unlimited).Word())
	})},
	// This is printed for each direction.
	{name: "qdisc", value: scalar(qdisc.Parse, func(c *classDraft) *given[qdisc.Spec] { return &c.qdisc }, func(*Rule) string { return "" })},
}

// classDirectionKeys stand in a [[class]], after "upload." or "download.".
var classDirectionKeys = []row[classDirectionDraft, classOnLink]{
	{name: "min", value: scalar(parseLimit, func(c *classDirectionDraft) *given[limit] { return &c.min }, func(c *classOnLink) string {
		return limit{rate: c.Min, percent: c.MinPercent}.quoted()
	})},
	{name: "max", value: scalar(parseLimit, func(c *classDirectionDraft) *given[limit] { return &c.max }, func(c *classOnLink) string {
		return limit{rate: c.Max, percent: c.MaxPercent}.quoted()
	})},
	{name: "max_each", value: scalar(parseLimitForEach, func(c *classDirectionDraft) *given[limit] { return &c.maxEach }, func(c *classOnLink) string {
		return limitForEach(&c.Class).quoted()
	})},
	{name: "qdisc", value: scalar(qdisc.Parse, func(c *classDirectionDraft) *given[qdisc.Spec] { return &c.qdisc }, (*classOnLink).qdiscWords)},
}
