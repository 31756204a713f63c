package e2e

import (
	"flag"
	"testing"
	"time"
)

// A live figure moves with the machine's load. So each has a wide range, which only a real
// fault leaves, and an exact mark, which counts only in "make bench". Nothing is measured twice.
var exact = flag.Bool("marks", false, "hold live figures and waits to their exact marks; this needs a quiet machine")

// figure is one result of a measurement in real time.
type figure struct {
	t    *testing.T
	text string
}

// measured logs a figure.
func measured(t *testing.T, text string) figure {
	t.Helper()
	t.Log(text)
	return figure{t, text}
}

// sound fails the test unless the figure is within its wide range.
func (f figure) sound(within bool) figure {
	f.t.Helper()
	if !within {
		f.t.Error("this shows a fault:", f.text)
	}
	return f
}

// mark fails a benchmark unless the figure meets its exact mark.
func (f figure) mark(met bool) {
	f.t.Helper()
	if *exact && !met {
		f.t.Error("this misses its mark:", f.text)
	}
}

// allow returns how long to wait for something that should take at most d.
func allow(d time.Duration) time.Duration {
	if *exact {
		return d
	}
	return d + 15*time.Second
}
