// Command mipslock writes an overlay for "go build" that mends Go's runtime for 32-bit MIPS, and prints its path.
//
// Go runs every 64-bit atomic there, the runtime's own too, under one lock that spins. On a single core, a thread
// that is preempted while it holds the lock makes the others spin out their time slices, and the packet loops
// outrank it. The overlay's lock sleeps after a few tries.
//
// The runtime's usleep there also takes microseconds for nanoseconds, so its monitor thread wakes thousands of
// times a second where it means to wake a hundred. The overlay mends that too.
//
// Run the command in the repository's top folder.
package main

import (
	"crypto/sha256"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
)

//go:embed sleeping_lock.s.txt
var sleepingLock string

//go:embed usleep.s.txt
var rightSleep string

// marker tells the daemon that it was built with the overlay.
const marker = "package sched\n\nfunc init() { atomicLockSleeps = true }\n"

// The mend rests on the lock's two routines, and on the one function that takes it.
var (
	lockRoutine   = regexp.MustCompile(`(?s)TEXT ·spinLock\(SB\).*?\tRET\n`)
	unlockRoutine = regexp.MustCompile(`(?s)TEXT ·spinUnlock\(SB\).*?\tRET\n`)
	lockTaker     = regexp.MustCompile(`(?s)func lockAndCheck\(.*?\n}\n`)
)

// knownDigest is that of those three in Go 1.26.
const knownDigest = "7bfbb2d55af21436e8a7c225cab9291b258a2325720cece5f7242745a9fb0d03"

// sleepRoutine finds usleep, and knownSleepDigest is that of Go 1.26's.
var sleepRoutine = regexp.MustCompile(`(?s)TEXT runtime·usleep\(SB\).*?\tRET\n`)

const knownSleepDigest = "1579233cfd0f2d08ec82b50a53cff32c23dc347a186894009d3a3cdbe0dcd6a7"

func main() {
	path, err := writeOverlay()
	if err != nil {
		fmt.Fprintln(os.Stderr, "mipslock:", err)
		os.Exit(1)
	}
	_, _ = fmt.Fprintln(os.Stdout, path)
}

// runtimeSource is the runtime's two files for atomics on MIPS, and the one with its system calls.
type runtimeSource struct {
	assemblyPath, callsPath string
	assembly, goCode, calls string
}

func readRuntime() (runtimeSource, error) {
	root, err := exec.Command("go", "env", "GOROOT").Output()
	if err != nil {
		return runtimeSource{}, fmt.Errorf("find Go's source: %w", err)
	}
	source := filepath.Join(strings.TrimSpace(string(root)), "src")
	stem := filepath.Join(source, "internal/runtime/atomic/atomic_mipsx")
	r := runtimeSource{assemblyPath: stem + ".s", callsPath: filepath.Join(source, "runtime/sys_linux_mipsx.s")}
	assembly, assemblyErr := os.ReadFile(r.assemblyPath)
	goCode, goErr := os.ReadFile(stem + ".go")
	calls, callsErr := os.ReadFile(r.callsPath)
	r.assembly, r.goCode, r.calls = string(assembly), string(goCode), string(calls)
	return r, errors.Join(assemblyErr, goErr, callsErr)
}

// mendedCalls returns the system calls with the other usleep.
func (r runtimeSource) mendedCalls() (string, error) {
	if digest := digestOf(sleepRoutine.FindString(r.calls)); digest != knownSleepDigest {
		return "", fmt.Errorf("this Go has changed usleep in %s: if it still sleeps too short, "+
			"set knownSleepDigest in tools/mipslock to %s, and otherwise remove that mend", r.callsPath, digest)
	}
	return sleepRoutine.ReplaceAllLiteralString(r.calls, rightSleep), nil
}

func digestOf(text string) string { return fmt.Sprintf("%x", sha256.Sum256([]byte(text))) }

// mended returns the assembly with the other lock.
func (r runtimeSource) mended() (string, error) {
	restsOn := lockRoutine.FindString(r.assembly) + unlockRoutine.FindString(r.assembly) + lockTaker.FindString(r.goCode)
	if digest := digestOf(restsOn); digest != knownDigest {
		return "", fmt.Errorf("this Go has changed the lock in %s: if it still only spins, "+
			"fit tools/mipslock to it and set knownDigest to %s, and otherwise remove that tool", r.assemblyPath, digest)
	}
	return lockRoutine.ReplaceAllLiteralString(r.assembly, sleepingLock), nil
}

func writeOverlay() (path string, err error) {
	source, err := readRuntime()
	if err != nil {
		return "", err
	}
	assembly, lockErr := source.mended()
	calls, sleepErr := source.mendedCalls()
	if err := errors.Join(lockErr, sleepErr); err != nil {
		return "", err
	}
	top, err := os.Getwd()
	if err != nil {
		return "", err
	}
	folder := filepath.Join(top, "bin/_mipslock")
	assemblyPath, markerPath, path := filepath.Join(folder, "lock.s"), filepath.Join(folder, "marker.go"), filepath.Join(folder, "overlay.json")
	callsPath := filepath.Join(folder, "calls.s")
	overlay, err := json.Marshal(map[string]map[string]string{"Replace": {
		source.assemblyPath: assemblyPath,
		source.callsPath:    callsPath,
		filepath.Join(top, "internal/sched/marker.go"): markerPath,
	}})
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(folder, 0o755); err != nil {
		return "", err
	}
	return path, errors.Join(
		os.WriteFile(assemblyPath, []byte(assembly), 0o644),
		os.WriteFile(callsPath, []byte(calls), 0o644),
		os.WriteFile(markerPath, []byte(marker), 0o644),
		os.WriteFile(path, overlay, 0o644),
	)
}
