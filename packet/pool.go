package packet

import "math/bits"

// sizeClass numbers the buffer sizes: smallestBuffer, doubled that many times, plus bufferSlack.
type sizeClass uint8

const (
	// smallestBuffer holds an acknowledgement, or all the headers of a captured packet.
	smallestBuffer = 256
	// largestClass is 64 KiB, the longest IP packet.
	largestClass = sizeClass(8)
	// bufferSlack holds the virtio and link headers in front of a 64 KiB IP packet.
	bufferSlack = 128

	// mostSpares is the most frames or packets that one refill makes, which bounds the pause that it causes.
	mostSpares = 64
	// spareBytes bounds the frames of one refill too, since they count against no limit.
	spareBytes = 256 << 10
	// alwaysKept is the bytes of each size that are too few to be worth trimming.
	alwaysKept = 256 << 10

	// frameCost is what Held counts for a Frame struct, beside its buffer.
	frameCost Bytes = 256
	// packetCost is what Held counts for a Packet struct.
	packetCost Bytes = 48
)

func (c sizeClass) bufferLen() int { return smallestBuffer<<c + bufferSlack }

// memory returns what a frame of that size takes, without its packets.
func (c sizeClass) memory() Bytes { return Bytes(c.bufferLen()) + frameCost }

// memory returns what the frame and all its packets take.
func (f *Frame) memory() Bytes { return f.size.memory() + Bytes(f.segments)*packetCost }

func classFor(n int) sizeClass {
	return sizeClass(bits.Len(uint(max(n-bufferSlack-1, 0) / smallestBuffer)))
}

type freeFrames struct {
	head   *Frame
	count  int
	made   int // the frames of this size, free or in use
	unused int // the lowest count since the last Trim
}

// Pool makes frames and packets, and reuses the released ones, so that a
// steady load allocates nothing. The zero Pool is ready for use, and hashes under a random key.
type Pool struct {
	hasher  Hasher
	frames  [largestClass + 1]freeFrames
	packets *Packet
	reading *Frame
	held    Bytes
	// made is the memory of all frames, free or in use.
	made Bytes
	// limit is 0 for none. charged has what each group of hosts holds of it.
	limit   Bytes
	charged [holderGroups]Bytes
}

// NewPool returns a pool whose frames are hashed by hasher.
func NewPool(hasher Hasher) *Pool { return &Pool{hasher: hasher} }

// Hasher returns the hasher of the pool's frames.
func (pool *Pool) Hasher() *Hasher { return &pool.hasher }

// Held returns the memory behind the packets that have not been released.
func (pool *Pool) Held() Bytes { return pool.held }

// Buffer returns room for the largest read, to be handed over with Take.
func (pool *Pool) Buffer() []byte {
	if pool.reading == nil {
		pool.reading = pool.frame(largestClass)
	}
	return pool.reading.buffer
}

// Take turns the first n bytes of the latest Buffer into packets. With virtio, they start
// with a virtio header. A small frame is copied, so as not to pin a large buffer.
func (pool *Pool) Take(n int, link Link, virtio bool) List { return pool.TakeAt(0, n, link, virtio) }

// TakeAt is Take for the n bytes that begin at start.
func (pool *Pool) TakeAt(start, n int, link Link, virtio bool) List {
	f := pool.reading
	taken := f.buffer[start : start+n]
	if size := classFor(n); size < largestClass {
		f = pool.frame(size)
		taken = f.buffer[:copy(f.buffer, taken)]
	} else {
		pool.reading = nil
	}
	f.data = taken
	f.offload = offload{}
	if virtio && n >= VirtioLen {
		f.offload.read(taken)
		f.data = taken[VirtioLen:]
	}
	return pool.split(f, link)
}

// Captured makes one packet of the given length from its first bytes, as a
// capture file holds them. It can be queued, but not written.
func (pool *Pool) Captured(link Link, start []byte, length Bytes) *Packet {
	start = start[:min(len(start), smallestBuffer)]
	f := pool.frame(0)
	f.data = f.buffer[:copy(f.buffer, start)]
	f.offload = offload{}
	list := pool.split(f, link)
	p := list.Pop()
	p.Len = max(length, p.Len)
	p.Wire = p.Len
	f.missing = int32(p.Len) - int32(len(f.data))
	return p
}

func (pool *Pool) split(f *Frame, link Link) (packets List) {
	f.Parse(link, f.data)
	f.Hashes = pool.hasher.Of(&f.Key)
	f.Inside = Inside{}
	f.direction = Upload
	f.trusted = f.DSCP()
	f.Class = 0
	f.Call = false
	f.Labels = 0
	f.DeviceCap = 0
	f.moved = false
	f.Tag = 0
	f.missing = 0
	f.Metadata = Metadata{}
	count := f.countSegments()
	f.segments, f.alive = int32(count), int32(count)
	pool.held += f.memory()

	full := Bytes(f.payload) + Bytes(f.offload.segmentSize)
	last := Bytes(len(f.data)) - Bytes(count-1)*Bytes(f.offload.segmentSize)
	for i := range count {
		if pool.packets == nil {
			pool.makePackets()
		}
		p := pool.packets
		pool.packets = p.next
		length := full
		if i == count-1 {
			length = last
		}
		*p = Packet{Frame: f, Len: length, Wire: length, index: uint16(i), class: f.class}
		packets.Push(p)
	}
	return packets
}

func (pool *Pool) makePackets() {
	slab := new([mostSpares]Packet)
	for i := range slab {
		slab[i].next = pool.packets
		pool.packets = &slab[i]
	}
}

func (pool *Pool) frame(size sizeClass) *Frame {
	free := &pool.frames[size]
	if free.head == nil {
		pool.refill(size)
	}
	f := free.head
	free.head = f.next
	f.next = nil
	free.count--
	free.unused = min(free.unused, free.count)
	return f
}

func (pool *Pool) refill(size sizeClass) {
	free := &pool.frames[size]
	// Spares keep a queue that creeps a little deeper from allocating again.
	count := min(1+free.made/8, mostSpares, spareBytes/size.bufferLen())
	pool.made += Bytes(count) * size.memory()
	pool.keepWithinLimit()
	for range count {
		free.head = &Frame{buffer: make([]byte, size.bufferLen()), size: size, next: free.head}
		free.made++
		free.count++
	}
}

// giveUp leaves a free frame to the garbage collector. There must be one of that size.
func (pool *Pool) giveUp(size sizeClass) {
	pool.frame(size)
	pool.frames[size].made--
	pool.made -= size.memory()
}

// Release takes p back. Neither it nor, after its last segment, its frame may be used again.
func (pool *Pool) Release(p *Packet) {
	f := p.Frame
	p.Frame = nil
	p.next = pool.packets
	pool.packets = p
	pool.held -= packetCost
	f.alive--
	if f.alive > 0 {
		return
	}
	f.leaveSession()
	pool.held -= f.size.memory()
	pool.charged[f.holder] -= f.charge
	f.charge = 0
	free := &pool.frames[f.size]
	f.next = free.head
	free.head = f
	free.count++
}

// Trim gives up buffers beyond four times the most that were needed since the last
// call, so that one burst does not keep its memory for ever.
func (pool *Pool) Trim() {
	for size := range pool.frames {
		free := &pool.frames[size]
		needed := free.made - free.unused
		for range free.made - 4*needed - alwaysKept/sizeClass(size).bufferLen() {
			pool.giveUp(sizeClass(size))
		}
		free.unused = free.count
	}
}
