package inside

import (
	"aqmd/internal/traffic/names"
	"aqmd/packet"
)

// naming is a connection's site, and what the rules make of it.
type naming struct {
	site *names.Site
	// siteLabels is the site's labels under the rules with the number judgedBy. That is 0 for a new site.
	siteLabels packet.Labels
	judgedBy   uint32
}

// siteRules is the rules that label a cache's connections.
type siteRules struct {
	rules      names.Rules
	callLabels packet.Labels
	// number grows with each change of the rules.
	number uint32
}

// UseRules takes the rules that give frames their labels. Running connections follow.
func (c *Cache) UseRules(rules names.Rules) {
	c.siteRules = siteRules{rules: rules, callLabels: rules.CallLabels(), number: c.siteRules.number + 1}
}

// Name tells the cache the site of the connection whose uploads have the key. Any goroutine may call it.
// A connection that the cache does not know yet gets its site from the resolver.
func (c *Cache) Name(uploadKey packet.Key, site *names.Site) {
	select {
	case c.answers <- answer{question: question{key: uploadKey.Reverse()}, site: site}:
	default: // it comes with the resolver's next answer
	}
}

// acceptName takes what Name has sent.
func (c *Cache) acceptName(a *answer, hasher *packet.Hasher) {
	onWire := a.key
	if c.direction == packet.Upload {
		onWire = a.key.Reverse()
	}
	if e := c.lookUp(hasher.Of(&onWire).Flow, &a.key); e != nil {
		e.rename(a.site)
	}
}

func (n *naming) rename(site *names.Site) {
	if site != n.site && site.Outranks(n.site) {
		*n = naming{site: site}
	}
}

// labelsOf returns the labels that a connection should have.
func (r *siteRules) labelsOf(n *naming, isCall bool) packet.Labels {
	if n.judgedBy != r.number {
		n.siteLabels = r.rules.SiteLabels(n.site)
		n.judgedBy = r.number
	}
	if isCall {
		return n.siteLabels | r.callLabels
	}
	return n.siteLabels
}
