package trace

import (
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"

	"aqmd/internal/lab/packettest"
	"aqmd/packet"
)

// readAll returns each arrival as time/size/source port/traffic class.
func readAll(contents string) (string, error) {
	r, err := NewReader("f", strings.NewReader(contents))
	var all []string
	for err == nil {
		var a Arrival
		a, err = r.Next()
		if err == nil {
			p := packettest.NewPool().Captured(packet.RawIP, a.Header, a.Size)
			all = append(all, fmt.Sprintf("%d/%d/%d/%d", a.Time, p.Len, p.Frame.Key.SrcPort, p.TrafficClass()))
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return strings.Join(all, " "), err
}

func zipped(contents string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	_, _ = w.Write([]byte(contents))
	_ = w.Close()
	return out.String()
}

func TestCSVAsSpreadsheetsSaveIt(t *testing.T) {
	const clean = "time_ns,size,flow,ecn,dscp\n0,1500,0,0,0\n1752000,64,101,2,46\n"
	for name, contents := range map[string]string{
		"clean":        clean,
		"gzip":         zipped(clean),
		"BOM, CRLF":    "\ufeff" + strings.ReplaceAll(clean, "\n", "\r\n"),
		"UTF-16, tabs": "\xff\xfe" + strings.Join(strings.Split(strings.ReplaceAll(clean, ",", "\t"), ""), "\x00") + "\x00",
		"title":        "Packet size, by \"time\n,,,,\n" + clean + ",,,,\n\n",
		"semicolons":   "sep=;\nDSCP; Size ;Note;Time (ns);ECN;Flow\n0;1.500;first;0;;0\n46;64,0;\"a;b\";1.752.000;2;101",
		"formatted":    "time_ns,size,flow,ecn,dscp,\n0.00,\"1,500\",0,0,0,\n1.752000E+06,64.000,101,2,46,\n",
	} {
		if got, err := readAll(contents); got != "0/1500/10000/0 1752000/64/10101/186" || err != nil {
			t.Errorf("%s: %s, %v", name, got, err)
		}
	}
}

func TestBadCSVIsNamedWithItsLine(t *testing.T) {
	const header = "title\ntime_ns,size,flow\n\n"
	for contents, want := range map[string]string{
		"":                                        "f: the file is empty",
		"PK\x03\x04":                              "save the sheet as CSV",
		"1,2,3\n":                                 "found no header row",
		"time_ns,bytes\n":                         `line 1: the column "size" is missing`,
		"time_ns,size,flwo\n":                     `a column "flwo" but none named "flow"`,
		"time_ns,size,Size\n":                     `two columns are named "size"`,
		header + "1000000005,100,0\n4,100,0":      "f: line 5: time runs backwards, by 1.000000001s",
		header + "5,big,0":                        `line 4: size "big" is not a whole number`,
		header + "#N/A,100,0":                     `line 4: time_ns "#N/A" is not`,
		header + "5,1.5,0":                        `size "1.5" is not a whole number`,
		header + "5,1.500,0":                      `size "1.500" is not a whole number`,
		header + "5,70000,0":                      "line 4: size 70000 is outside 20 to 65535",
		header + "5,100":                          "line 4: flow is missing",
		header + "1,752,000,100,0":                "line 4: the row has 5 cells",
		header + "1.23E+10,100,0":                 "may have lost digits",
		"time_ns;size\n486.000;100":               "could be 486 or 486000",
		header + `"` + strings.Repeat("x\n", 1e5): "is a quote left open",
		zipped(header + "5,100,0\n")[:45]:         "cut off",
	} {
		if _, err := readAll(contents); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.50q: error %v, want %q in it", contents, err, want)
		}
	}
}

// captures returns a pcap and a pcapng file of two 1028-byte packets, cut to their headers.
func captures(t *testing.T, link layers.LinkType, frame []byte) (files []string) {
	t.Helper()
	var old, ng bytes.Buffer
	oldWriter := pcapgo.NewWriterNanos(&old)
	ngWriter, err := pcapgo.NewNgWriter(&ng, link)
	err = errors.Join(err, oldWriter.WriteFileHeader(96, link))
	for i := range 2 {
		info := gopacket.CaptureInfo{Timestamp: time.Unix(1_700_000_000, int64(i)), CaptureLength: 96, Length: len(frame)}
		err = errors.Join(err, oldWriter.WritePacket(info, frame[:96]), ngWriter.WritePacket(info, frame[:96]))
	}
	err = errors.Join(err, ngWriter.Flush())
	if err != nil {
		t.Fatal(err)
	}
	return []string{old.String(), ng.String()}
}

func TestCaptures(t *testing.T) {
	f := packettest.Frame{VLANs: 1, PPPoE: true, Class: 2, Payload: make([]byte, 1000)}
	ethernet := f.Bytes()
	f.Link = packet.RawIP
	for link, frame := range map[layers.LinkType][]byte{
		layers.LinkTypeEthernet: ethernet, layers.LinkTypeRaw: f.Bytes(), layers.LinkTypeLinuxSLL2: append(make([]byte, 20), f.Bytes()...),
	} {
		for _, file := range captures(t, link, frame) {
			for _, contents := range []string{file, zipped(file)} {
				if got, err := readAll(contents); got != "1700000000000000000/1028/1000/2 1700000000000000001/1028/1000/2" || err != nil {
					t.Errorf("link type %d: %s, %v", link, got, err)
				}
			}
			for cut := 1; cut < 112; cut++ {
				if _, err := readAll(file[:len(file)-cut]); err == nil || !strings.Contains(err.Error(), "packet 2: the file is cut off") {
					t.Fatalf("without its last %d bytes: %v", cut, err)
				}
			}
		}
	}
	for _, file := range captures(t, layers.LinkTypeIEEE802_11, ethernet) {
		if _, err := readAll(file); err == nil || !strings.Contains(err.Error(), "packet 1: unknown link type 105") {
			t.Errorf("error %v", err)
		}
	}
}

func TestADamagedCaptureGivesOneLineAtWorst(t *testing.T) {
	for _, file := range captures(t, layers.LinkTypeEthernet, packettest.Frame{Payload: make([]byte, 100)}.Bytes()) {
		for at := range len(file) {
			for _, b := range []string{"\x00", "\x01", "\xff"} {
				if _, err := readAll(file[:at] + b + file[at+1:]); err != nil && !strings.HasPrefix(err.Error(), "f: ") {
					t.Errorf("byte %d: %v", at, err)
				}
			}
		}
	}
}

func TestOldVersionsOfPcap(t *testing.T) {
	current := captures(t, layers.LinkTypeEthernet, packettest.Frame{Payload: make([]byte, 1000)}.Bytes())[0]
	want, _ := readAll(current)
	for minor := range byte(4) {
		old := []byte(current)
		old[pcapMinorAt] = minor
		// Before 2.3 the two lengths were the other way round.
		for at := pcapHeaderLen; at < len(old) && minor < 3; at += recordHeaderLen + 96 {
			copy(old[at+capturedLenAt:], current[at+originalLenAt:][:4])
			copy(old[at+originalLenAt:], current[at+capturedLenAt:][:4])
		}
		if got, err := readAll(string(old)); got != want || err != nil {
			t.Errorf("2.%d: %s, %v", minor, got, err)
		}
		for _, cut := range []int{1, 96, 100} {
			if _, err := readAll(string(old[:len(old)-cut])); err == nil || !strings.Contains(err.Error(), "packet 2: the file is cut off") {
				t.Errorf("2.%d without its last %d bytes: %v", minor, cut, err)
			}
		}
	}
}

func TestAPcapngWithoutTimesIsRefused(t *testing.T) {
	const simplePacket = "\x03\x00\x00\x00\x14\x00\x00\x00\x04\x00\x00\x00data\x14\x00\x00\x00"
	file := captures(t, layers.LinkTypeEthernet, packettest.Frame{Payload: make([]byte, 100)}.Bytes())[1]
	if _, err := readAll(file + simplePacket); err == nil || !strings.Contains(err.Error(), "packet 3: it has no time") {
		t.Errorf("error %v", err)
	}
}

func TestEndlessInterfacesAreRefused(t *testing.T) {
	const description = "\x01\x00\x00\x00\x14\x00\x00\x00\x01\x00\x00\x00\xff\xff\x00\x00\x14\x00\x00\x00"
	pcapng := captures(t, layers.LinkTypeEthernet, packettest.Frame{Payload: make([]byte, 100)}.Bytes())[1]
	for count, refused := range map[int]bool{1000: false, 100_000: true} {
		_, err := readAll(pcapng + strings.Repeat(description, count))
		if (err != nil) != refused || refused && !strings.Contains(err.Error(), "interfaces are beyond the limit") {
			t.Errorf("with %d: %v", count, err)
		}
	}
}
