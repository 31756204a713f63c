package trace

import (
	"encoding/binary"
	"errors"
	"math"
	"math/bits"
	"time"

	"aqmd/units"
)

// captureInterface is what a pcapng file says of an interface on which it was captured.
type captureInterface struct {
	link linkType
	// A packet's time is in ticks, counted from offsetSeconds after the start of 1970.
	ticksPerSecond uint64
	offsetSeconds  int64
}

// parseInterface takes the body of an interface description block.
func parseInterface(body []byte, order binary.ByteOrder) (captureInterface, error) {
	const (
		optionsAt, optionHeaderLen, alignment        = 8, 4, 4
		endOfOptions, resolutionOption, offsetOption = 0, 9, 14
	)
	if len(body) < optionsAt {
		return captureInterface{}, errDamagedBlock
	}
	c := captureInterface{link: linkType(order.Uint16(body)), ticksPerSecond: 1e6}
	options := body[optionsAt:]
	for len(options) >= optionHeaderLen && order.Uint16(options) != endOfOptions {
		code, length := order.Uint16(options), int(order.Uint16(options[2:]))
		value := options[optionHeaderLen:]
		padded := (length + alignment - 1) / alignment * alignment
		if padded > len(value) {
			return captureInterface{}, errDamagedBlock
		}
		switch {
		case code == resolutionOption && length >= 1:
			c.ticksPerSecond = ticksPerSecond(value[0])
		case code == offsetOption && length >= 8:
			c.offsetSeconds = int64(order.Uint64(value))
		}
		options = value[padded:]
	}
	if c.ticksPerSecond == 0 {
		return captureInterface{}, errors.New("an interface's unit of time is too fine to be real")
	}
	return c, nil
}

// ticksPerSecond reads the option if_tsresol. It returns 0 for more than 64 bits can hold.
func ticksPerSecond(resolution byte) uint64 {
	const powerOfTwo, largestPowerOfTen = 0x80, 19
	if resolution&powerOfTwo != 0 {
		return 1 << (resolution &^ powerOfTwo)
	}
	if resolution > largestPowerOfTen {
		return 0
	}
	return uint64(math.Pow10(int(resolution))) // exact up to there
}

func (c *captureInterface) timeOf(ticks uint64) (units.Time, error) {
	const latestSecond = int64(latestArrival) / int64(time.Second)
	// The bound keeps the sum from overflowing.
	seconds := int64(min(ticks/c.ticksPerSecond, math.MaxInt64/2)) + min(c.offsetSeconds, math.MaxInt64/2)
	if seconds < 0 || seconds > latestSecond {
		return 0, errTimeOutOfRange
	}
	high, low := bits.Mul64(ticks%c.ticksPerSecond, uint64(time.Second))
	nanoseconds, _ := bits.Div64(high, low, c.ticksPerSecond)
	return units.Time(time.Duration(seconds)*time.Second + time.Duration(nanoseconds)), nil
}
