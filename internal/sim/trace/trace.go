// Package trace reads recorded packet arrivals, from CSV, pcap and pcapng files.
package trace

import (
	"bufio"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strings"

	"aqmd/packet"
	"aqmd/units"
)

// MaxSize is the longest packet, as large as any offload makes them.
const MaxSize units.Bytes = 256 << 10

// latestArrival is the highest time that a trace may hold. It leaves room to add any queueing time without overflow.
const latestArrival = units.Never / 4 * 3

// ErrCutOff is wrapped by the error about a file that ends within a packet.
var ErrCutOff = errors.New("the file is cut off here")

var errTimeOutOfRange = errors.New("the time is out of range")

// Arrival is one packet.
type Arrival struct {
	// Index is its place in the file, counted from 0.
	Index uint64
	Time  units.Time
	// Size is the IP length.
	Size units.Bytes
	// Header is the start of the IP packet. It is valid until the next arrival is read.
	Header []byte
	// Numbered says that the file gives its Flow. A capture does not.
	Numbered bool
	Flow     Flow
	// The MACs are zero unless the file has Ethernet headers.
	SrcMAC, DstMAC packet.MAC
}

type format interface {
	// next returns io.EOF after the last arrival.
	next() (Arrival, error)
	// position names what next has just read, or failed to.
	position() string
}

// Reader streams the arrivals of one file, in order of time.
type Reader struct {
	name   string
	format format
	window window
	count  uint64
	ended  bool
}

// NewReader tells the format of r from its first bytes. Errors begin with name.
func NewReader(name string, r io.Reader) (*Reader, error) {
	f, err := detect(r, true, newCSV)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", name, err)
	}
	return &Reader{name: name, format: f}, nil
}

// detect hands a file that is no capture to otherwise.
func detect(r io.Reader, mayBeGzip bool, otherwise func(*bufio.Reader) (format, error)) (format, error) {
	buffered := bufio.NewReaderSize(r, 64<<10)
	start, err := buffered.Peek(4)
	if len(start) == 0 && errors.Is(err, io.EOF) {
		return nil, errors.New("the file is empty")
	} else if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	switch magic := string(start); {
	case strings.HasPrefix(magic, "\x1f\x8b") && mayBeGzip:
		unzipped, err := gzip.NewReader(buffered)
		if err != nil {
			return nil, err
		}
		return detect(unzipped, false, otherwise)
	case magic == "\x0a\x0d\x0d\x0a":
		return newPcapng(buffered)
	case magic == "\xa1\xb2\xc3\xd4", magic == "\xd4\xc3\xb2\xa1", magic == "\xa1\xb2\x3c\x4d", magic == "\x4d\x3c\xb2\xa1":
		return newPcap(buffered)
	}
	return otherwise(buffered)
}

// Next returns the next arrival, or io.EOF after the last.
func (r *Reader) Next() (Arrival, error) {
	for !r.ended && !r.window.isDue() {
		if err := r.read(); err != nil {
			return Arrival{}, fmt.Errorf("%s: %s: %w", r.name, r.format.position(), err)
		}
	}
	if len(r.window.waiting) == 0 {
		return Arrival{}, io.EOF
	}
	return r.window.pop(), nil
}

// read moves one arrival from the file to the window.
func (r *Reader) read() error {
	a, err := r.format.next()
	switch {
	case errors.Is(err, io.EOF):
		r.ended = true
		return nil
	case errors.Is(err, io.ErrUnexpectedEOF):
		return ErrCutOff
	case err != nil:
		return err
	case a.Time < 0 || a.Time > latestArrival:
		return errTimeOutOfRange
	}
	a.Index = r.count
	r.count++
	return r.window.push(a)
}

// Warnings is about the arrivals read so far.
func (r *Reader) Warnings() []string {
	if r.window.moved == 0 {
		return nil
	}
	return []string{fmt.Sprintf("%s: %d of %d packets came after a later one, by at most %v, and were put in order of time",
		r.name, r.window.moved, r.count, r.window.furthest)}
}
