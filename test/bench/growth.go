package main

import (
	"fmt"
	"time"

	"github.com/sidesign/sidesign/test/internal/rig"
)

func bodySizes() {
	for _, provider := range []string{"straitsx", "blox", "fintecture"} {
		run("Body size: "+provider, func(string) {
			b := serve(*binary, rig.UsualSuite(provider), inFiles)
			defer b.close()
			cells := []string{provider}
			for size := kilobyte; size <= 4<<20; size *= 16 {
				requests, allocated := b.Metric("sidesign_requests_total"), b.Metric("go_memstats_alloc_bytes_total")
				median := inTurn(backToBack(1), *length/2, side{signing(b.HTTP, profileName, size), b.PID()})[0].quantile(0.5)
				each := (b.Metric("go_memstats_alloc_bytes_total") - allocated) / (b.Metric("sidesign_requests_total") - requests)
				cells = append(cells, fmt.Sprintf("%.2f ms, %.0f KiB", median.Seconds()*1000, each/kilobyte))
			}
			sizeTable.add(cells...)
		})
	}
}

func startUp() {
	for _, row := range []struct {
		name  string
		store func() rig.Store
	}{{"AWS fake", inAWS}, {"GCP fake", inGCP}, {"SoftHSM", inToken}} {
		run("Start: "+row.name, func(string) {
			b := serve(*binary, bloxP256, row.store)
			defer b.close()
			withOne := b.timeToReady()
			time.Sleep(time.Second)
			own, modules := rig.PSSMiB(b.PID()), rig.PSSMiB(rig.ChildrenOf(b.PID())...)
			for n := range 99 {
				b.AddProfile(fmt.Sprint("p", n), bloxP256, b.store, nil)
			}
			b.Configure(b.Config)
			startTable.add(row.name, fmt.Sprintf("%.1f", own), fmt.Sprintf("%.1f", modules), withOne, b.timeToReady())
		})
	}
}

// timeToReady returns the median of five starts.
func (b *bench) timeToReady() string {
	var starts result
	for range 5 {
		b.Stop()
		starts.time(func() { b.Start("/readyz") })
	}
	return fmt.Sprintf("%d ms", starts.quantile(0.5).Milliseconds())
}
