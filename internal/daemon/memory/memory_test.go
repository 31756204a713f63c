package memory

import (
	"math"
	"os"
	"runtime/debug"
	"strings"
	"testing"

	"aqmd/units"
)

const mib = units.MiB

func TestTheAllowanceIsTheLowerOfTwoLimits(t *testing.T) {
	for name, c := range map[string]struct{ machine, cgroup, buffers units.Bytes }{
		"a router":       {machine: 120 * mib, buffers: 9 * mib},
		"a small cgroup": {machine: 8 * units.GiB, cgroup: 64 * mib, buffers: 10 * mib},
		"a large cgroup": {machine: 120 * mib, cgroup: units.GiB, buffers: 9 * mib},
		"too little":     {machine: 32 * mib, buffers: 2 * mib},
	} {
		if got := allowanceOf(c.machine, c.cgroup).Buffers(); got != c.buffers {
			t.Errorf("%s: the buffers are %v, want %v", name, got, c.buffers)
		}
	}
}

func TestGoIsGivenTheLimitUnlessItHasOne(t *testing.T) {
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(math.MaxInt64))
	for _, c := range []struct {
		own  string
		want int64
	}{{"1GiB", math.MaxInt64}, {"", int64(50 * mib)}} {
		t.Setenv("GOMEMLIMIT", c.own)
		Allowance(64 * mib).LimitGo()
		if got := debug.SetMemoryLimit(-1); got != c.want {
			t.Errorf("with GOMEMLIMIT=%s the limit is %d, want %d", c.own, got, c.want)
		}
	}
}

func TestHugePagesAreRefused(t *testing.T) {
	RefuseHugePages()
	if status, err := os.ReadFile("/proc/self/status"); !strings.Contains(string(status), "THP_enabled:\t0") {
		t.Errorf("the process may have huge pages (%v):\n%s", err, status)
	}
}
