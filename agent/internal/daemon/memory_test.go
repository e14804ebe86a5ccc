package daemon

import (
	"runtime/debug"
	"testing"
)

func TestMemoryLimit(t *testing.T) {
	const untouched = 1 << 40
	defer debug.SetMemoryLimit(debug.SetMemoryLimit(-1))
	for _, c := range []struct {
		env      string
		inFlight int64
		entries  int
		want     int64
	}{{"", 1 << 20, 1000, 64 << 20}, {"", 100 << 20, 1 << 20, 264 << 20}, {"1TiB", 1 << 20, 1000, untouched}} {
		t.Setenv("GOMEMLIMIT", c.env)
		debug.SetMemoryLimit(untouched)
		if limitMemory(c.inFlight, c.entries); debug.SetMemoryLimit(-1) != c.want {
			t.Errorf("%+v: the limit is %d", c, debug.SetMemoryLimit(-1))
		}
	}
}
