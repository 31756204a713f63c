package packet

// maxRuns bounds the writes that one Flush makes, so that a Batch has a fixed size and allocates nothing.
const maxRuns = 64

// Writer sends one frame, given in pieces.
type Writer interface {
	Write(pieces [][]byte) error
}

// run is packets that leave in one write: neighbouring segments of one frame, or joined frames.
type run struct {
	packets List
	flow    Hash
	// joined counts the frames, or is 0 if the first cannot be joined.
	joined int32
}

// Batch gathers the packets that leave at one instant, and writes neighbours
// within a flow as one large packet. Each flow keeps its order. The zero Batch is
// ready for frames without virtio headers.
type Batch struct {
	// Virtio says that each write starts with a virtio header. It must be set if
	// the frames had one in [Pool.Take], since a segment cannot be written without.
	Virtio bool
	// JoinUDP has QUIC's packets joined too. The writer must be able to cut UDP, as a TAP device can since Linux 6.2.
	JoinUDP bool

	runs    [maxRuns]run
	used    int32
	headers [VirtioLen + maxHeaders]byte
	pieces  [1 + maxJoined][]byte
}

// Writes returns how many writes the next Flush makes.
func (b *Batch) Writes() int { return int(b.used) }

// Add takes p for the next Flush, or returns false if a Flush must come first.
func (b *Batch) Add(p *Packet) bool {
	f := p.Frame
	if f.run < b.used {
		r := &b.runs[f.run]
		if last := r.packets.tail; last.Frame == f && last.index+1 == p.index && last.class == p.class {
			r.packets.Push(p)
			return true
		}
	}
	joinable := b.joinable(f)
	if joinable && b.join(p) {
		return true
	}
	if b.used == maxRuns {
		return false
	}
	f.run = b.used
	r := &b.runs[b.used]
	r.packets.Push(p)
	r.flow = f.Hashes.Flow
	if joinable {
		r.joined = 1
	}
	b.used++
	return true
}

// Flush writes the batch, and hands back the packets that were and were not
// written. A MetadataWriter gets each frame's metadata too.
func (b *Batch) Flush(w Writer) (written, failed List) {
	carrier, carries := w.(MetadataWriter)
	for i := range b.runs[:b.used] {
		r := &b.runs[i]
		var err error
		if carries {
			err = carrier.WriteWith(b.assemble(r), r.packets.head.Frame.Metadata)
		} else {
			err = w.Write(b.assemble(r))
		}
		if err == nil {
			written.append(r.packets)
		} else {
			failed.append(r.packets)
		}
		*r = run{}
	}
	b.used = 0
	return written, failed
}

func (l *List) append(other List) {
	l.Push(other.head)
	l.tail = other.tail
}

func (b *Batch) assemble(r *run) [][]byte {
	if r.joined > 1 {
		return b.assembleJoined(r)
	}
	first, last := r.packets.head, r.packets.tail
	f := first.Frame
	if f.segments > 1 {
		payload := f.segmentPayload(int(first.index), int(last.index))
		b.pieces[0] = f.writeHeaders(b.headers[:], cut{
			first: int(first.index), payloadLen: len(payload), segmentSize: int(f.offload.segmentSize),
			final: int32(last.index) == f.segments-1, class: first.class,
		})
		b.pieces[1] = payload
		return b.pieces[:2]
	}

	f.writeClass(f.data[f.network:], first.class)
	b.pieces[1] = f.data
	if !b.Virtio {
		return b.pieces[1:2]
	}
	f.finishInnerChecksum()
	// One piece is cheaper to write than two, so the header goes back where it was read.
	if start := cap(f.buffer) - cap(f.data); start >= VirtioLen {
		b.pieces[0] = f.buffer[start-VirtioLen : start+len(f.data)]
		f.offload.write(b.pieces[0])
		return b.pieces[:1]
	}
	f.offload.write(b.headers[:])
	b.pieces[0] = b.headers[:VirtioLen]
	return b.pieces[:2]
}
