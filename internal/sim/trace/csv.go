package trace

import (
	"bufio"
	"errors"
	"math"
	"strconv"

	"aqmd/internal/text/sheet"
	"aqmd/packet"
	"aqmd/units"
)

const (
	timeColumn = iota
	sizeColumn
	flowColumn
	ecnColumn
	dscpColumn
	columnCount
)

var bounds = [columnCount]struct{ lowest, highest int64 }{
	timeColumn: {lowest: 0, highest: math.MaxInt64},
	sizeColumn: {lowest: 20, highest: math.MaxUint16}, // from a bare IPv4 header to the most that it can state
	flowColumn: {lowest: 0, highest: int64(MaxFlow)},
	ecnColumn:  {lowest: 0, highest: 3},
	dscpColumn: {lowest: 0, highest: 63},
}

type csvFormat struct {
	rows   *sheet.Reader
	header Header
}

func newCSV(r *bufio.Reader) (format, error) {
	if magic, _ := r.Peek(4); string(magic) == "PK\x03\x04" || string(magic) == "\xd0\xcf\x11\xe0" {
		return nil, errors.New("this is a workbook or an archive: save the sheet as CSV")
	}
	rows, err := sheet.NewReader(r, sheet.Column{Name: "time_ns"}, sheet.Column{Name: "size"},
		sheet.Column{Name: "flow", Optional: true}, sheet.Column{Name: "ecn", Optional: true}, sheet.Column{Name: "dscp", Optional: true})
	return &csvFormat{rows: rows}, err
}

func (c *csvFormat) position() string { return "line " + strconv.Itoa(c.rows.Line()) }

func (c *csvFormat) next() (Arrival, error) {
	err := c.rows.Next()
	var cells [columnCount]int64
	for column := 0; column < columnCount && err == nil; column++ {
		cells[column], err = c.rows.Whole(column, bounds[column].lowest, bounds[column].highest)
	}
	if err != nil {
		return Arrival{}, err
	}
	size := units.Bytes(cells[sizeColumn])
	flow := Flow(cells[flowColumn])
	c.header = flow.Header(size, packet.TrafficClass(cells[dscpColumn]<<2|cells[ecnColumn]))
	header := c.header[:min(size, units.Bytes(len(c.header)))]
	return Arrival{Time: units.Time(cells[timeColumn]), Size: size, Header: header, Numbered: true, Flow: flow}, nil
}
