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

// Read returns the text of a small file, and refuses one beyond limit without reading on.
func Read(path string, limit units.Bytes) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	raw, err := io.ReadAll(io.LimitReader(file, int64(limit)+1))
	if err != nil {
		return nil, err
	}
	if units.Bytes(len(raw)) > limit {
		return nil, fmt.Errorf("%s is larger than the limit of %v", path, limit)
	}
	text, err := io.ReadAll(NewReader(bytes.NewReader(raw)))
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	// Text copied from a web page brings no-break spaces, and DOS tools end a file with Ctrl-Z.
	return bytes.TrimRight(bytes.ReplaceAll(text, []byte("\u00a0"), []byte(" ")), "\x1a\x00"), nil
}
