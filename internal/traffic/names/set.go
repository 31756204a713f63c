package names

import (
	"hash/maphash"
	"slices"
	"strings"

	"aqmd/packet"
)

var seed = maphash.MakeSeed()

// Set is domains, each of which stands for all the names below it too. The zero Set is empty.
type Set struct {
	// hashes is sorted. A published list can have 100,000 domains, which would not fit a router as text.
	hashes []uint64
	// mostParts is how many dot-separated parts the deepest domain has.
	mostParts int
}

// SetBuilder gathers the domains of a Set.
type SetBuilder struct{ set Set }

// Add takes a domain in lower case.
func (b *SetBuilder) Add(domain string) {
	b.set.hashes = append(b.set.hashes, maphash.String(seed, domain))
	b.set.mostParts = max(b.set.mostParts, strings.Count(domain, ".")+1)
}

// Len returns how many domains have been added.
func (b *SetBuilder) Len() int { return len(b.set.hashes) }

// Set returns them.
func (b *SetBuilder) Set() Set {
	hashes := slices.Clone(b.set.hashes)
	slices.Sort(hashes)
	return Set{hashes: slices.Compact(hashes), mostParts: b.set.mostParts}
}

// Covers reports whether a name is one of the domains, or below one.
func (s *Set) Covers(name string) bool {
	dot := len(name)
	for range s.mostParts {
		dot = strings.LastIndexByte(name[:dot], '.')
		if _, found := slices.BinarySearch(s.hashes, maphash.String(seed, name[dot+1:])); found {
			return true
		}
		if dot < 0 {
			break
		}
	}
	return false
}

// Rule gives a label to the connections with its domains.
type Rule struct {
	Label   packet.Labels
	Domains Set
	// Calls gives it to the sound and pictures of calls too, which go to addresses that have no name.
	Calls bool
}

// Rules is those of all classes.
type Rules []Rule

// SiteLabels returns those of the connections with a site, which may be nil.
func (all Rules) SiteLabels(site *Site) (labels packet.Labels) {
	if site == nil {
		return 0
	}
	for i := range all {
		domains := &all[i].Domains
		if domains.Covers(site.Name) || slices.ContainsFunc(site.Aliases, domains.Covers) {
			labels |= all[i].Label
		}
	}
	return labels
}

// CallLabels returns those that a call has, whatever its site.
func (all Rules) CallLabels() (labels packet.Labels) {
	for i := range all {
		if all[i].Calls {
			labels |= all[i].Label
		}
	}
	return labels
}
