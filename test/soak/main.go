// Command soak sends the real binary requests from 64 callers through rotations, reloads and
// injected faults, on local sockets only. It fails if the agent signs wrongly, hangs, skips an
// audit line or grows. It needs Linux, for the agent's memory figures.
package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

const (
	callers     = 64
	timeout     = 2 * time.Second
	memoryLimit = 128 // MiB, as deploy/k8s gives the sidecar
)

func main() {
	binary := flag.String("binary", "bin/sidesign", "the agent")
	requests := flag.Int64("requests", 200_000, "how many requests to send")
	flag.Parse()
	path := keytest.Must(filepath.Abs(*binary))
	if err := errors.Join(soak(path, *requests), largestBodies(path)); err != nil {
		fmt.Fprintln(os.Stderr, "FAILED:", err)
		os.Exit(1)
	}
}

// A tally counts what became of requests. Anything but a signature that the provider accepts or a refusal with a code is a fault.
type tally struct {
	mu       sync.Mutex
	outcomes map[string]int64
	slowest  time.Duration
	fault    error
}

func (t *tally) pay(p *rig.Profile, body []byte, expected func(api.Code) bool) {
	start := time.Now()
	_, err := p.Pay(context.Background(), body)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.slowest = max(t.slowest, time.Since(start))
	refusal, refused := errors.AsType[*api.Error](err)
	switch {
	case err == nil:
		t.outcomes["ok"]++
	case refused && expected(refusal.Code):
		t.outcomes[string(refusal.Code)]++
	default:
		if t.outcomes["FAULT"]++; t.fault == nil {
			t.fault = fmt.Errorf("%s: %w", p.Name, err)
		}
	}
}

func (t *tally) String() (text string) {
	for _, outcome := range slices.Sorted(maps.Keys(t.outcomes)) {
		text += fmt.Sprintf("%s %d, ", outcome, t.outcomes[outcome])
	}
	return text + "slowest " + t.slowest.Round(time.Millisecond).String()
}

func soak(binary string, requests int64) error {
	w := newWorld(binary)
	defer w.close()
	results, sent, start := &tally{outcomes: map[string]int64{}}, new(atomic.Int64), time.Now()
	var samples []sample
	for tenth := int64(1); tenth <= 10; tenth++ {
		var busy sync.WaitGroup
		ctx, calm := context.WithCancel(context.Background())
		for range callers {
			busy.Go(func() {
				for sent.Load() < requests*tenth/10 {
					n := sent.Add(1)
					p := w.profiles[n%int64(len(w.profiles))]
					results.pay(p, fmt.Appendf(nil, `{"reference": %d, "amount": "10.00"}`, n), w.excuses(p))
				}
				calm()
			})
		}
		w.disturb(ctx)
		busy.Wait()
		calm()
		samples = append(samples, takeSample(w.site.Agent))
		fmt.Printf("%7d requests: %v\n", sent.Load(), samples[tenth-1])
	}
	audited := countAuditLines(w.site.LogPath())
	fmt.Printf("%d requests in %s, through %d rotations, %d reloads and %d faults\n%v\n%d audit lines; peak memory %.0f MiB\n\n",
		sent.Load(), time.Since(start).Round(time.Second), w.rotations, w.reloads, w.faults, results, audited, w.site.MiB("VmHWM"))
	early, last := samples[2], samples[9]
	return errors.Join(results.fault,
		unless(audited == sent.Load(), "a request has no audit line"),
		unless(results.slowest < 3*timeout, "a request hung"),
		unless(last.goroutines <= early.goroutines+2*callers, "goroutines grew"), // kept connections come and go
		unless(last.resident <= early.resident+10, "memory grew"),
		unless(w.site.Stop() == 0, "the agent did not stop cleanly"))
}

func unless(holds bool, fault string) error {
	if holds {
		return nil
	}
	return errors.New(fault)
}

type sample struct{ goroutines, descriptors, resident float64 }

func takeSample(a *rig.Agent) sample {
	a.Client.CloseIdleConnections()
	time.Sleep(200 * time.Millisecond)
	return sample{a.Metric("go_goroutines"), a.Metric("process_open_fds"), a.MiB("VmRSS")}
}

func (s sample) String() string {
	return fmt.Sprintf("%3.0f goroutines, %3.0f descriptors, %3.0f MiB resident", s.goroutines, s.descriptors, s.resident)
}

func countAuditLines(path string) (count int64) {
	log := keytest.Must(os.Open(path))
	defer log.Close()
	for lines := bufio.NewScanner(log); lines.Scan(); {
		if bytes.Contains(lines.Bytes(), []byte(`"@module":"audit"`)) {
			count++
		}
	}
	return count
}
