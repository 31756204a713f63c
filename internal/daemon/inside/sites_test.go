package inside

import (
	"log/slog"
	"testing"

	"aqmd/internal/traffic/names"
	"aqmd/packet"
)

func ruleFor(domain string, label packet.Labels) names.Rules {
	var set names.SetBuilder
	set.Add(domain)
	return names.Rules{{Label: label, Domains: set.Set()}}
}

// labelsOf passes a packet through a queue that is otherwise empty.
func (r *rig) labelsOf(frame []byte) packet.Labels {
	p := r.locate(frame)
	defer r.pool.Release(p)
	return p.Frame.Labels
}

func TestAFlowTakesItsSitesLabelOnceItsQueueIsEmpty(t *testing.T) {
	r := newRig()
	r.UseRules(ruleFor("store.example", 2))
	held := r.locate(from(1))
	r.Name(held.Frame.Key, &names.Site{Name: "eu.store.example", Stated: true})
	if r.labelsOf(from(1)) != 0 {
		t.Error("it moved while a packet was held")
	}
	r.pool.Release(held)
	if own, other := r.labelsOf(from(1)), r.labelsOf(from(2)); own != 2 || other != 0 {
		t.Errorf("its labels are %d, and another flow's %d", own, other)
	}
	r.UseRules(ruleFor("example", 4))
	if got := r.labelsOf(from(1)); got != 4 {
		t.Errorf("after a change of the rules its labels are %d", got)
	}
}

func TestALaterAnswerOfTheDNSRenamesNoConnection(t *testing.T) {
	r := newRig()
	r.UseRules(ruleFor("store.example", 2))
	p := r.locate(from(1))
	key := p.Frame.Key
	r.pool.Release(p)
	r.Name(key, &names.Site{Name: "store.example"})
	r.Name(key, &names.Site{Name: "school.example"})
	if got := r.labelsOf(from(1)); got != 2 {
		t.Errorf("its labels are %d", got)
	}
	r.Name(key, &names.Site{Name: "school.example", Stated: true})
	if got := r.labelsOf(from(1)); got != 0 {
		t.Errorf("after it has stated another name its labels are %d", got)
	}
}

func TestQUICIsAskedAboutAgainUntilItHasStatedItsName(t *testing.T) {
	var site *names.Site
	r := NewResolver(slog.New(slog.DiscardHandler))
	r.SiteOf = func(packet.Key) (*names.Site, bool) { return site, true }
	a := answer{question: question{key: packet.Key{Protocol: packet.UDP, SrcPort: 443}}}
	if r.findSite(&a) {
		t.Error("it is settled without a name")
	}
	site = &names.Site{Name: "store.example", Stated: true}
	if !r.findSite(&a) || a.site != site {
		t.Error("it is not settled by its name")
	}
}
