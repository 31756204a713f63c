package history

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"iter"
	"slices"
	"time"
)

// Version is that of the file's format.
const Version = 1

// A record is a mark, the length of its body, the body, and a checksum of all three.
const (
	recordMark  = "\xa9\x4d"
	headLen     = len(recordMark) + 2
	checksumLen = 4
	// longestBody has room for the usage of every account.
	longestBody = 16 << 10
)

type recordKind int64

const (
	versionKind recordKind = iota
	accountKind
	qualityKind
	usageKind
	eventKind
)

// span is a stretch of time, in seconds since 1970.
type span struct{ start, length int64 }

func (s span) end() int64 { return s.start + s.length }

func timeOf(seconds int64) time.Time { return time.Unix(seconds, 0) }

// record is a view of one in a run of bytes.
type record struct {
	kind recordKind
	span
	// fields reads the rest of the body.
	fields decoder
	whole  []byte
}

// appendRecord adds a record whose fields write gives.
func appendRecord(to []byte, kind recordKind, s span, write func(*encoder)) []byte {
	begin := len(to)
	e := encoder(append(to, recordMark+"\x00\x00"...))
	e.number(int64(kind))
	e.number(s.start)
	e.number(s.length)
	write(&e)
	binary.BigEndian.PutUint16(e[begin+len(recordMark):], uint16(len(e)-begin-headLen))
	return binary.BigEndian.AppendUint32(e, crc32.ChecksumIEEE(e[begin:]))
}

func appendVersion(to []byte) []byte {
	return appendRecord(to, versionKind, span{}, func(e *encoder) {
		e.text("aqmd history")
		e.number(Version)
	})
}

func (r record) version() int64 {
	r.fields.text()
	return r.fields.number()
}

// firstRecord does not look at the checksum.
func firstRecord(data []byte) (r record, found bool) {
	if len(data) < headLen || !bytes.HasPrefix(data, []byte(recordMark)) {
		return r, false
	}
	length := int(binary.BigEndian.Uint16(data[len(recordMark):]))
	if length > longestBody || len(data) < headLen+length+checksumLen {
		return r, false
	}
	r.whole = data[:headLen+length+checksumLen]
	r.fields = decoder{rest: data[headLen : headLen+length]}
	r.kind = recordKind(r.fields.number())
	r.start = r.fields.number()
	r.length = r.fields.number()
	return r, !r.fields.failed
}

// isSound reports whether the checksum is right, and the times are such as aqmd writes.
func (r record) isSound() bool {
	const latest = 1 << 40
	isPeriod := r.length == minute || r.length == hour
	if r.start > latest || r.length > latest || r.kind == qualityKind && !isPeriod {
		return false
	}
	summed := r.whole[:len(r.whole)-checksumLen]
	return crc32.ChecksumIEEE(summed) == binary.BigEndian.Uint32(r.whole[len(summed):])
}

// recordsIn walks runs of sound records.
func recordsIn(runs ...[]byte) iter.Seq[record] {
	return func(yield func(record) bool) {
		for _, run := range runs {
			for r, found := firstRecord(run); found; r, found = firstRecord(run) {
				if !yield(r) {
					return
				}
				run = run[len(r.whole):]
			}
		}
	}
}

// salvage returns the sound records of a file, wherever they start, and whether that is all of it. It leaves data as it is.
func salvage(data []byte) (sound []byte, isWhole bool) {
	whole := 0
	for r := range recordsIn(data) {
		if !r.isSound() {
			break
		}
		whole += len(r.whole)
	}
	sound = slices.Clip(data[:whole])
	for rest := data[whole:]; len(rest) > 0; {
		if r, found := firstRecord(rest); found && r.isSound() {
			sound = append(sound, r.whole...)
			rest = rest[len(r.whole):]
		} else {
			rest = rest[1:]
		}
	}
	return sound, whole == len(data)
}

// encoder writes a record's fields.
type encoder []byte

func (e *encoder) bits(n uint64) { *e = binary.AppendUvarint(*e, n) }

// number writes 0 for one that is negative.
func (e *encoder) number(n int64) { e.bits(uint64(max(n, 0))) }

// delay keeps tenths of a millisecond.
func (e *encoder) delay(d time.Duration) { e.number(int64(d / delayUnit)) }

const delayUnit = 100 * time.Microsecond

func (e *encoder) text(text string) {
	e.number(int64(len(text)))
	*e = append(*e, text...)
}

// decoder reads them. Past the end it fails, and gives zeros.
type decoder struct {
	rest   []byte
	failed bool
}

func (d *decoder) more() bool { return len(d.rest) > 0 }

func (d *decoder) fail() { *d = decoder{failed: true} }

func (d *decoder) bits() uint64 {
	n, length := binary.Uvarint(d.rest)
	if length <= 0 {
		d.fail()
		return 0
	}
	d.rest = d.rest[length:]
	return n
}

func (d *decoder) number() int64 { return max(int64(d.bits()), 0) }

func (d *decoder) delay() time.Duration { return time.Duration(d.number()) * delayUnit }

func (d *decoder) text() string {
	length := d.number()
	if length > int64(len(d.rest)) {
		d.fail()
		return ""
	}
	text := string(d.rest[:length])
	d.rest = d.rest[length:]
	return text
}
