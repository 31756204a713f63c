package inside

import (
	"log/slog"
	"net/netip"
	"testing"
	"time"

	"github.com/ti-mo/conntrack"
	"golang.org/x/sys/unix"

	"aqmd/packet"
)

// natTable knows one inside host behind every connection, unless it is failing.
type natTable struct {
	host    netip.Addr
	failing error
}

func (n *natTable) Get(conntrack.Flow) (conntrack.Flow, error) {
	return conntrack.Flow{TupleOrig: conntrack.Tuple{IP: conntrack.IPTuple{SourceAddress: n.host}}}, n.failing
}

func (n *natTable) Zones() []zone { return nil }
func (n *natTable) Close() error  { return nil }

func TestLookupsGoOnAfterAFailedQuery(t *testing.T) {
	table := &natTable{host: netip.MustParseAddr("192.168.1.2")}
	var dialError error
	now := time.Now()
	r := NewResolver(slog.New(slog.DiscardHandler))
	r.now = func() time.Time { return now }
	r.dial = func() (tracker, error) {
		if dialError != nil {
			return nil, dialError
		}
		return table, nil
	}
	cache := NewCaches()[packet.Download]
	found := func() bool {
		r.reply(cache, question{key: packet.Key{Protocol: packet.UDP}})
		return (<-cache.answers).inside.Addr.IP() == table.host
	}

	for _, cause := range []*error{&dialError, &table.failing} {
		*cause = unix.EPERM
		if found() {
			t.Fatal("a failed query found the host")
		}
		*cause = nil
		now = now.Add(trackerRetry)
		if !found() {
			t.Fatal("the host is not found after the cause has gone")
		}
	}
}
