package qdisc

import (
	"fmt"
	"strings"
)

// Encoding is how a DSL line carries bytes.
type Encoding uint8

// The encodings.
const (
	NoEncoding Encoding = iota
	ATM                 // 48 bytes in each 53-byte cell
	PTM                 // 64 bytes in each 65
)

// Framing says what a packet costs on the line beyond its own length. The zero
// Framing charges the length on the interface.
type Framing struct {
	// FromIP starts from the IP packet's length, so that the link header does not count.
	FromIP   bool
	Overhead Bytes
	// MPU is the least that a packet costs, before encoding.
	MPU      Bytes
	Encoding Encoding
}

// ParseFraming reads cake's framing words, such as "docsis" or "overhead 34 mpu 68".
func ParseFraming(text string) (Framing, error) {
	var link LinkWords
	words := strings.Fields(text)
	if len(words) == 1 {
		if _, err := overheadBytes(words[0]); err == nil {
			words = []string{"overhead", words[0]}
		}
	}
	err := readWords(words, framingVocabulary(&link))
	if err != nil || link.Framing == nil {
		return Framing{}, err
	}
	return *link.Framing, nil
}

func (f Framing) String() string {
	var out phrase
	out.flag(!f.FromIP, "raw")
	if f.FromIP || f.Overhead != 0 {
		out.count("overhead", int64(f.Overhead))
	}
	if f.MPU != 0 {
		out.count("mpu", int64(f.MPU))
	}
	out.flag(f.Encoding == ATM, "atm")
	out.flag(f.Encoding == PTM, "ptm")
	return strings.Join(out, " ")
}

// maxOverhead is the largest overhead and the largest mpu that tc accepts for cake.
const maxOverhead = 256

var overheadBytes = decimal[Bytes](-64, maxOverhead, "")

// encapsulations is the keywords that add to the overhead and set the encoding.
var encapsulations = []struct {
	name     string
	overhead Bytes
	encoding Encoding
}{
	{"ipoa-vcmux", 8, ATM}, {"ipoa-llcsnap", 16, ATM}, {"bridged-vcmux", 24, ATM}, {"bridged-llcsnap", 32, ATM},
	{"pppoa-vcmux", 10, ATM}, {"pppoa-llc", 14, ATM}, {"pppoe-vcmux", 32, ATM}, {"pppoe-llcsnap", 40, ATM},
	{"pppoe-ptm", 30, PTM}, {"bridged-ptm", 22, PTM},
}

// framing returns the link's framing, which the first word about it creates.
func (l *LinkWords) framing() *Framing {
	if l.Framing == nil {
		l.Framing = new(Framing)
	}
	return l.Framing
}

func framingVocabulary(link *LinkWords) []word {
	raw := false // the word "raw" stays in force through later overhead words
	setOverhead := func(n Bytes) error {
		if n > maxOverhead {
			return fmt.Errorf("the overhead adds up to %d bytes, and the most is %d", int64(n), maxOverhead)
		}
		f := link.framing()
		f.Overhead = n
		f.FromIP = !raw
		return nil
	}
	adding := func(name string, n Bytes, also func(*Framing)) word {
		return word{name: name, set: func(string) error {
			also(link.framing())
			return setOverhead(link.Framing.Overhead + n)
		}}
	}
	encoding := func(name string, e Encoding) word { return action(name, func() { link.framing().Encoding = e }) }

	words := []word{
		adding("docsis", 18, func(f *Framing) {
			f.MPU = 64
			f.Encoding = NoEncoding
		}),
		adding("ethernet", 38, func(f *Framing) { f.MPU = 84 }),
		adding("ether-vlan", 4, func(*Framing) {}),
		adding("conservative", 48, func(f *Framing) {
			f.Overhead = 0
			f.Encoding = ATM
		}),
		action("raw", func() {
			raw = true
			f := link.framing()
			*f = Framing{MPU: f.MPU}
		}),
		action("via-ethernet", func() {}),
		encoding("atm", ATM), encoding("ptm", PTM), encoding("noatm", NoEncoding),
		{"overhead", "34", func(text string) error {
			n, err := overheadBytes(text)
			if err != nil {
				return err
			}
			return setOverhead(n)
		}},
		{"mpu", "64", func(text string) (err error) {
			link.framing().MPU, err = decimal[Bytes](0, maxOverhead, "")(text)
			return err
		}},
	}
	for _, e := range encapsulations {
		words = append(words, adding(e.name, e.overhead, func(f *Framing) { f.Encoding = e.encoding }))
	}
	return words
}
