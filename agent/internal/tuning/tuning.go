// Package tuning fits Go's runtime to the load. GOMAXPROCS, GOGC and GOMEMLIMIT each overrule their part of it.
//
// A sidecar mostly serves one request at a time. With a second core, Go wakes threads several times
// in each request to look for work that is not there, which costs more than all of the agent's own code.
// So Go gets one core until requests crowd each other.
package tuning

import (
	"context"
	"os"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"time"
)

const (
	// hold bounds how often the settings change, since each change stops all goroutines for a moment.
	hold = 200 * time.Millisecond
	// In a crowd a small heap is collected too often. It may then grow by mostGCPercent, as far as headroom allows.
	usualGCPercent = 100
	mostGCPercent  = 400
	headroom       = 16 << 20
)

// Follow changes the runtime's settings with the traffic, until ctx ends.
func Follow(ctx context.Context, traffic *Traffic) {
	for before := load(-1); ctx.Err() == nil; {
		now := traffic.take()
		if now != before && os.Getenv("GOMAXPROCS") == "" {
			setCores(now)
		}
		if os.Getenv("GOGC") == "" {
			debug.SetGCPercent(gcPercent(now, liveHeap()))
		}
		if before = now; now != calm {
			time.Sleep(hold)
			continue
		}
		select {
		case <-traffic.stirred:
		case <-ctx.Done():
		}
	}
}

func setCores(now load) {
	if now == calm {
		runtime.GOMAXPROCS(1)
		return
	}
	runtime.SetDefaultGOMAXPROCS() // follows the container's present CPU limit
	if now == crowded {
		// Go counts a call that waits inside a PKCS#11 module as running, which would leave a core idle.
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 1)
	}
}

// gcPercent gives large bodies no more room than usual: touching new memory costs them more than collecting.
func gcPercent(now load, liveBytes uint64) int {
	if now != crowded {
		return usualGCPercent
	}
	return int(min(max(100*headroom/(liveBytes+1), usualGCPercent), mostGCPercent))
}

func liveHeap() uint64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return sample[0].Value.Uint64()
}

// LimitMemory has the collector work harder as the heap nears what the limits can fill.
// A body is held in about two forms at once, and a replay entry takes 64 bytes.
func LimitMemory(bytesInFlight int64, replayEntries int) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(max(2*bytesInFlight+64*int64(replayEntries), 64<<20))
	}
}
