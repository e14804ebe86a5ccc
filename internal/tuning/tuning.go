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
	"time"
)

const (
	// hold bounds how often the settings change, since each change stops all goroutines for a moment.
	hold             = 200 * time.Millisecond
	calmGCPercent    = 100
	crowdedGCPercent = 400
)

// Follow changes the runtime's settings with the traffic, until ctx ends.
func Follow(ctx context.Context, traffic *Traffic) {
	for {
		setCalm()
		select {
		case <-traffic.crowded:
		case <-ctx.Done():
			return
		}
		setCrowded()
		for calm := false; !calm; calm = !traffic.wasCrowded() {
			select {
			case <-time.After(hold):
			case <-ctx.Done():
				return
			}
		}
	}
}

func setCalm() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.GOMAXPROCS(1)
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(calmGCPercent)
	}
}

func setCrowded() {
	if os.Getenv("GOMAXPROCS") == "" {
		runtime.SetDefaultGOMAXPROCS() // follows the container's present CPU limit
		// Go counts a call that waits inside a PKCS#11 module as running, which would leave a core idle.
		runtime.GOMAXPROCS(runtime.GOMAXPROCS(0) + 1)
	}
	if os.Getenv("GOGC") == "" {
		debug.SetGCPercent(crowdedGCPercent)
	}
}

// LimitMemory has the collector work harder as the heap nears what the limits can fill.
// A body is held in about two forms at once, and a replay entry takes 64 bytes.
func LimitMemory(bytesInFlight int64, replayEntries int) {
	if os.Getenv("GOMEMLIMIT") == "" {
		debug.SetMemoryLimit(max(2*bytesInFlight+64*int64(replayEntries), 64<<20))
	}
}
