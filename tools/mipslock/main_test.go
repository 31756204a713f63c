package main

import (
	"strings"
	"testing"
)

// This fails under a Go that has changed what the mend rests on.
func TestTheMendFitsThisGoAndNoOther(t *testing.T) {
	source, err := readRuntime()
	if err != nil {
		t.Fatal(err)
	}
	mended, err := source.mended()
	if err != nil {
		t.Fatal(err)
	}
	if !strings.Contains(mended, sleepingLock) || strings.Count(mended, "TEXT ·spinLock(") != 1 {
		t.Error("the lock was not replaced")
	}

	if calls, err := source.mendedCalls(); err != nil || !strings.Contains(calls, rightSleep) {
		t.Errorf("usleep was not replaced: %v", err)
	}
	otherSleep := source
	otherSleep.calls = strings.ReplaceAll(source.calls, "$1000,", "$1001,")
	if _, err := otherSleep.mendedCalls(); err == nil {
		t.Error("a changed usleep was accepted")
	}

	otherLock, otherTaker := source, source
	otherLock.assembly = strings.ReplaceAll(source.assembly, "SYNC", "NOOP")
	otherTaker.goCode = strings.ReplaceAll(source.goCode, "spinLock(&", "futexLock(&")
	for _, changed := range []runtimeSource{otherLock, otherTaker} {
		if _, err := changed.mended(); err == nil {
			t.Error("a changed runtime was accepted")
		}
	}
}
