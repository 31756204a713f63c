package packet

// Mark is a packet's firewall mark.
type Mark uint32

// Priority is the priority that a socket, a firewall rule or a VLAN map gave a packet.
type Priority uint32

// Addressee says whom the kernel found a frame to be addressed to.
type Addressee uint8

// The addressees, in the kernel's order.
const (
	// UnknownAddressee leaves it to the frame's destination address.
	UnknownAddressee Addressee = iota
	ThisHost
	Broadcast
	Multicast
	OtherHost
)

// Metadata is what the kernel keeps beside a packet's bytes, as far as it can be carried across a device.
type Metadata struct {
	Mark     Mark
	Priority Priority
	// Hash is the kernel's hash of the flow, or 0 if it has none. A tunnel keeps that of the flow inside it.
	Hash      Hash
	Addressee Addressee
	// Local is set if this host made the packet, or wrapped it in a tunnel.
	Local bool
	// UploadDSCP is, for a download, the DSCP on the latest upload of its connection.
	UploadDSCP DSCP
}

// MetadataWriter is a Writer that can send a frame's metadata along with it.
type MetadataWriter interface {
	Writer
	WriteWith(pieces [][]byte, m Metadata) error
}

// SeparateTunnelFlows makes each flow inside one of this host's own tunnels a
// flow for the queue too, by mixing the kernel's hash into Hashes.Flow.
func (f *Frame) SeparateTunnelFlows() {
	if !f.Metadata.Local || f.Metadata.Hash == 0 || f.Key.Protocol == TCP || f.isIPsec() {
		return
	}
	f.Hashes.Flow = Hash(mix(uint64(f.Hashes.Flow)<<32|uint64(f.Metadata.Hash), golden))
}

// isIPsec reports whether the frame's receiver may check for replays in a window of
// only 32 packets. Such a tunnel stays one flow, since it drops what is overtaken by more.
func (f *Frame) isIPsec() bool {
	const natTraversalPort = 4500
	if f.Key.Protocol == UDP {
		return f.Key.SrcPort == natTraversalPort || f.Key.DstPort == natTraversalPort
	}
	return f.Key.Protocol == esp || f.Key.Protocol == authHeader
}
