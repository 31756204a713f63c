package packet

import (
	"time"

	"aqmd/units"
)

// While a queue is empty and its link has tokens, a frame would leave the moment it came.
// The kernel may then send it on by itself, which is called the shortcut.

// Permit is the terms on which frames may take the shortcut.
type Permit struct {
	// Until is when the permit ends.
	Until Time
	// FreeAt is when the link's tokens reach zero, and Credit how much sending time it saves up beyond that.
	FreeAt Time
	Credit time.Duration
	// A frame costs its length plus Overhead, but no less than Least, at Rate.
	// That must not be less than what it really costs the line.
	Rate            units.Rate
	Overhead, Least Bytes
	// OwnMarks leaves out the frames whose DSCP is not their Metadata's UploadDSCP.
	OwnMarks bool
}

// Receipt tells of a frame that has taken the shortcut.
type Receipt struct {
	Time Time
	// Len is the whole frame's length, and Start its first bytes.
	Len      Bytes
	Start    []byte
	Metadata Metadata
}
