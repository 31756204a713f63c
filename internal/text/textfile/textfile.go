// Package textfile reads text as editors and spreadsheets save it.
package textfile

import (
	"bufio"
	"bytes"
	"fmt"
	"io"
	"os"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
	"golang.org/x/text/runes"
	"golang.org/x/text/transform"

	"aqmd/units"
)

// NewReader returns r as UTF-8 with "\n" line ends and no byte-order mark. A
// byte of some legacy code page becomes U+FFFD, since nothing says which one.
func NewReader(r io.Reader) io.Reader {
	buffered := bufio.NewReader(r)
	start, _ := buffered.Peek(4) // a shorter file is UTF-8, and a failure comes again
	return transform.NewReader(buffered, transform.Chain(detect(start).NewDecoder(), new(lineEnds)))
}

func detect(start []byte) encoding.Encoding {
	has := func(prefix string) bool { return bytes.HasPrefix(start, []byte(prefix)) }
	zero := func(i int) bool { return len(start) == 4 && start[i] == 0 }
	switch {
	case has("\xff\xfe\x00\x00"), has("\x00\x00\xfe\xff"):
		return utf32.UTF32(utf32.LittleEndian, utf32.UseBOM)
	case has("\xff\xfe"), has("\xfe\xff"), zero(1) && zero(3):
		return unicode.UTF16(unicode.LittleEndian, unicode.UseBOM)
	case zero(0) && zero(2):
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	}
	return unicode.UTF8BOM
}

// lineEnds turns CR, CRLF and the CRCRLF of a double conversion into LF.
type lineEnds struct{ afterCR bool }

func (l *lineEnds) Reset() { l.afterCR = false }

func (l *lineEnds) Transform(dst, src []byte, atEOF bool) (nDst, nSrc int, err error) {
	for ; nSrc < len(src); nSrc++ {
		if nDst == len(dst) {
			return nDst, nSrc, transform.ErrShortDst
		}
		c := src[nSrc]
		if c == '\r' && l.afterCR && nSrc+1 == len(src) && !atEOF {
			return nDst, nSrc, transform.ErrShortSrc
		}
		counted := l.afterCR && (c == '\n' || c == '\r' && nSrc+1 < len(src) && src[nSrc+1] == '\n')
		l.afterCR = c == '\r'
		if counted {
			continue
		}
		if c == '\r' {
			c = '\n'
		}
		dst[nDst] = c
		nDst++
	}
	return nDst, nSrc, nil
}

// padding drops the Ctrl-Z and the zeros with which DOS tools end a file. Within the text it leaves one of each run.
type padding struct {
	// pending is set after such bytes, the latest of which is last.
	pending bool
	last    byte
}

func (p *padding) Reset() { p.pending = false }

func (p *padding) Transform(dst, src []byte, _ bool) (nDst, nSrc int, err error) {
	const ctrlZ = 0x1a
	for ; nSrc < len(src); nSrc++ {
		c := src[nSrc]
		if c == ctrlZ || c == 0 {
			p.pending, p.last = true, c
			continue
		}
		if len(dst)-nDst < 2 {
			return nDst, nSrc, transform.ErrShortDst
		}
		if p.pending {
			dst[nDst] = p.last
			nDst++
			p.pending = false
		}
		dst[nDst] = c
		nDst++
	}
	return nDst, nSrc, nil
}

// plainSpace replaces the no-break spaces of text that was copied from a web page.
func plainSpace(r rune) rune {
	if r == '\u00a0' {
		return ' '
	}
	return r
}

// limitedReader fails once more than left bytes have come.
type limitedReader struct {
	r        io.Reader
	left     units.Bytes
	tooLarge error
}

func (l *limitedReader) Read(p []byte) (int, error) {
	n, err := l.r.Read(p)
	l.left -= units.Bytes(n)
	if l.left < 0 {
		return 0, l.tooLarge
	}
	return n, err
}

// Stream hands read the text of a file, without holding all of it. It refuses a file beyond limit without reading on.
func Stream(path string, limit units.Bytes, read func(io.Reader) error) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	tooLarge := fmt.Errorf("%s is larger than the limit of %v", path, limit)
	if info, err := file.Stat(); err == nil && units.Bytes(info.Size()) > limit {
		return tooLarge
	}
	// A device or a pipe does not tell its size.
	text := NewReader(&limitedReader{r: file, left: limit, tooLarge: tooLarge})
	return read(transform.NewReader(text, transform.Chain(runes.Map(plainSpace), new(padding))))
}

// Read returns the whole text of a small file, as Stream gives it.
func Read(path string, limit units.Bytes) (text []byte, err error) {
	err = Stream(path, limit, func(r io.Reader) (err error) {
		text, err = io.ReadAll(r)
		return err
	})
	return text, err
}
