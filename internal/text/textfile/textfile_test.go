package textfile

import (
	"io"
	"strings"
	"testing"
	"testing/iotest"
)

func TestEveryWayOfSavingReadsAlike(t *testing.T) {
	for name, saved := range map[string]string{
		"UTF-8":            "a\n\né",
		"BOM and CRLF":     "\xef\xbb\xbfa\r\n\r\né",
		"CR":               "a\r\ré",
		"doubled CR":       "a\r\r\n\r\r\né",
		"UTF-16LE":         "\xff\xfea\x00\n\x00\n\x00\xe9\x00",
		"UTF-16BE":         "\xfe\xff\x00a\x00\n\x00\n\x00\xe9",
		"UTF-16LE, no BOM": "a\x00\n\x00\n\x00\xe9\x00",
		"UTF-16BE, no BOM": "\x00a\x00\n\x00\n\x00\xe9",
		"UTF-32LE":         "\xff\xfe\x00\x00a\x00\x00\x00\n\x00\x00\x00\n\x00\x00\x00\xe9\x00\x00\x00",
	} {
		if got, err := io.ReadAll(NewReader(iotest.OneByteReader(strings.NewReader(saved)))); string(got) != "a\n\né" || err != nil {
			t.Errorf("%s reads as %q, %v", name, got, err)
		}
	}
}

func TestAnEndlessFileIsRefused(t *testing.T) {
	if _, err := Read("/dev/zero", 1024); err == nil || !strings.Contains(err.Error(), "limit of 1 KiB") {
		t.Errorf("error %v", err)
	}
}
