package inside

import (
	"context"
	"errors"
	"log/slog"
	"net/netip"
	"sync/atomic"
	"time"

	"github.com/ti-mo/conntrack"
	"golang.org/x/sys/unix"
	"golang.org/x/time/rate"

	"aqmd/internal/netif"
	"aqmd/internal/traffic/names"
	"aqmd/packet"
)

const (
	// lookupsPerSecond bounds what a flood of new flows costs the host. A full backlog still clears in an eighth of a second.
	lookupsPerSecond = 2000
	// trackerRetry is the wait after a failed query. It keeps a kernel without connection tracking from being asked for each flow.
	trackerRetry = 2 * time.Second
)

// Resolver answers caches from the kernel's connection tracking and neighbour tables.
type Resolver struct {
	// SiteOf may be set before Serve. It takes the key of a connection's uploads, and also says whether names are being read.
	SiteOf func(packet.Key) (site *names.Site, reading bool)

	log                 *slog.Logger
	needHosts, needMACs atomic.Bool

	dial func() (tracker, error)
	now  func() time.Time

	tracker tracker   // nil until needed
	broken  error     // why the last query of connection tracking failed, or nil
	retryAt time.Time // no query is made before this time
	warned  bool      // whether the log has been told of broken
	zones   zones
	devices *devices
}

// NewResolver returns a resolver that has not yet asked the kernel anything.
func NewResolver(log *slog.Logger) *Resolver {
	return &Resolver{log: log, dial: dialTracker, now: time.Now, devices: newDevices()}
}

// Need says whether the shaping depends on inside addresses, and on MACs. Both
// are looked up in any case, so that a reload finds them known, but with less
// effort. It may be called at any time.
func (r *Resolver) Need(hosts, macs bool) {
	r.needHosts.Store(hosts)
	r.needMACs.Store(macs)
}

// UseLeases names the files of leases, as for leases.Read. It may be called at any time.
func (r *Resolver) UseLeases(paths []string) { r.devices.leaseFiles.Store(&paths) }

// NoteUpload takes the start of an upload, which may tell its sender's MAC. It may be called at any time.
func (r *Resolver) NoteUpload(h *packet.Headers, frame []byte) { r.devices.noteUpload(h, frame, r.now) }

// MACOf returns the MAC that stands for the device with an address, or the zero MAC. It may be called at any time.
func (r *Resolver) MACOf(address packet.Addr) packet.MAC {
	return r.devices.macOf(address.IP(), r.now())
}

// OwnAddresses returns those of this machine. It may be called at any time.
func (r *Resolver) OwnAddresses() []netip.Addr { return netif.OwnAddresses() }

// Serve answers both caches until ctx ends.
func (r *Resolver) Serve(ctx context.Context, upload, download *Cache) {
	defer r.hangUp()
	limiter := rate.NewLimiter(lookupsPerSecond, backlog)
	for limiter.Wait(ctx) == nil {
		select {
		case <-ctx.Done():
		case q := <-upload.questions:
			r.reply(upload, q)
		case q := <-download.questions:
			r.reply(download, q)
		}
	}
}

func (r *Resolver) reply(c *Cache, q question) {
	a := answer{question: q, inside: onTheWire(&q.key)}
	if end, err := r.track(&q.key); err == nil {
		a.inside.Addr = packet.AddrOf(end.Addr())
		a.found = true
		if q.key.Protocol.HasPorts() {
			a.inside.Port = packet.Port(end.Port())
		}
	} else if !errors.Is(err, errUntracked) {
		r.broken = err
		r.retryAt = r.now().Add(trackerRetry)
		r.hangUp()
	}
	if r.broken != nil && !r.warned && r.needHosts.Load() {
		r.warned = true
		r.log.Warn("connection tracking cannot be asked, so all hosts behind NAT count as one; "+
			"if this box does NAT, run \"modprobe nf_conntrack_netlink\"", "error", r.broken)
	}
	if !r.devices.describe(&a.inside, r.needMACs.Load(), r.now()) {
		a.found = false
	}
	if !r.findSite(&a) {
		a.found = false
	}
	select {
	case c.answers <- a:
	default: // the cache asks again
	}
}

// findSite adds the site to an answer, and returns false if it is worth asking again soon.
func (r *Resolver) findSite(a *answer) (complete bool) {
	if r.SiteOf == nil {
		return true
	}
	site, reading := r.SiteOf(a.key.Reverse())
	a.site = site
	// Cache.Name cannot find this host's own UDP uploads, which are filed under the kernel's hash of their socket.
	const httpsPort = 443
	mayBeQUIC := a.key.Protocol == packet.UDP && a.key.SrcPort == httpsPort
	return !reading || !mayBeQUIC || site != nil && site.Stated
}

func (r *Resolver) noteRecovery() {
	if r.warned {
		r.log.Info("connection tracking answers again")
	}
	r.broken = nil
	r.warned = false
}

func (r *Resolver) hangUp() {
	if r.tracker != nil {
		_ = r.tracker.Close() // the next query opens a new socket in any case
		r.tracker = nil
	}
}

// tracker is a connection to the kernel's connection tracking.
type tracker interface {
	Get(conntrack.Flow) (conntrack.Flow, error)
	Zones() []zone
	Close() error
}

func dialTracker() (tracker, error) {
	conn, err := conntrack.Dial(nil)
	if err != nil {
		return nil, err
	}
	// A kernel without conntrack refuses this, whereas a lookup can be refused for its own sake.
	if _, err := conn.StatsGlobal(); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	return kernelTracker{conn}, nil
}

var errUntracked = errors.New("the connection is not tracked")

// track returns the inside end of the connection whose downloads have the given key.
func (r *Resolver) track(key *packet.Key) (end netip.AddrPort, err error) {
	if r.now().Before(r.retryAt) || key.Protocol == 0 || key.Protocol == packet.ICMPv6 {
		return end, errUntracked
	}
	if r.tracker == nil {
		r.tracker, err = r.dial()
		if err != nil {
			return end, err
		}
	}
	wanted := conntrack.Tuple{
		IP: conntrack.IPTuple{SourceAddress: key.Src.IP(), DestinationAddress: key.Dst.IP()},
		Proto: conntrack.ProtoTuple{
			Protocol: uint8(key.Protocol), SourcePort: uint16(key.SrcPort), DestinationPort: uint16(key.DstPort),
			ICMPID: uint16(key.DstPort), // of an echo reply, whose type is 0
		},
	}
	flow, err := r.zones.get(r.tracker, wanted, r.now())
	if errors.Is(err, unix.EPERM) {
		return end, err
	}
	r.noteRecovery()
	if err != nil {
		if !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EINVAL) {
			r.hangUp() // a late answer to this query would be taken for the next one's
		}
		return end, errUntracked
	}
	outward := flow.TupleOrig
	if outward.IP == wanted.IP && outward.Proto.SourcePort == wanted.Proto.SourcePort {
		outward = flow.TupleReply // it was opened from outside
	}
	return netip.AddrPortFrom(outward.IP.SourceAddress, outward.Proto.SourcePort), nil
}
