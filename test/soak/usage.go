package main

import (
	"errors"
	"fmt"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

// A usage is what the agent holds, with memory in MiB. The heap is apart from resident memory, in
// which a small leak would hide behind garbage.
type usage struct{ goroutines, descriptors, heap, resident, module float64 }

// leastUsage samples until the end. A leak raises the least of each figure; load only raises the rest.
func leastUsage(a *rig.Agent, ended func() bool) usage {
	least := usageOf(a)
	for !ended() {
		time.Sleep(250 * time.Millisecond)
		least = least.least(usageOf(a))
	}
	return least
}

func usageOf(a *rig.Agent) usage {
	_, metrics := a.Get("/metrics")
	u := usage{
		goroutines: figure(metrics, "go_goroutines "), descriptors: figure(metrics, "process_open_fds "),
		heap: figure(metrics, "go_memstats_heap_alloc_bytes ") / (1 << 20), resident: a.MiB("VmRSS"),
	}
	u.module = moduleMiB(a)
	return u
}

// moduleMiB leaves out mapped files, which are mostly the agent's own binary.
func moduleMiB(a *rig.Agent) (sum float64) {
	for _, status := range childStatuses(a) {
		sum += figure(status, "RssAnon:") / 1024
	}
	return sum
}

// watchTotal samples what the agent and its children hold together, until the most is asked for.
func watchTotal(a *rig.Agent) (most func() float64) {
	result := make(chan float64)
	go func() {
		for peak := 0.0; ; {
			peak = max(peak, a.MiB("VmRSS")+moduleMiB(a))
			select {
			case result <- peak:
				return
			case <-time.After(10 * time.Millisecond):
			}
		}
	}()
	return func() float64 { return <-result }
}

func (u usage) least(other usage) usage {
	return usage{
		min(u.goroutines, other.goroutines), min(u.descriptors, other.descriptors),
		min(u.heap, other.heap), min(u.resident, other.resident), min(u.module, other.module),
	}
}

func (u usage) String() string {
	return fmt.Sprintf("%3.0f goroutines, %3.0f descriptors; MiB: %4.1f heap, %2.0f resident, %4.1f in the module's process",
		u.goroutines, u.descriptors, u.heap, u.resident, u.module)
}

func growth(early, late usage) error {
	return errors.Join(
		unless(late.goroutines <= early.goroutines+callers, "goroutines grew"), // kept connections come and go
		unless(late.descriptors <= early.descriptors+callers, "descriptors grew"),
		unless(late.heap <= early.heap+8, "the heap grew"),
		unless(late.resident <= early.resident+10, "resident memory grew"),
		unless(late.module > 0, "the module's process was not found, or did not last"),
		unless(late.module <= early.module+8, "the module's process grew"))
}

// peaks returns the most that the agent has held, and its children, though perhaps not at the same time.
func peaks(a *rig.Agent) (agent, module float64) {
	for _, status := range childStatuses(a) {
		module += (figure(status, "VmHWM:") - figure(status, "RssFile:")) / 1024
	}
	return a.MiB("VmHWM"), module
}

// childStatuses returns /proc/PID/status for each of the agent's children that is alive.
func childStatuses(a *rig.Agent) (statuses []string) {
	for _, child := range rig.ChildrenOf(a.PID()) {
		if status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", child)); err == nil && strings.Contains(string(status), "RssAnon:") {
			statuses = append(statuses, string(status))
		}
	}
	return statuses
}

// figure returns the number on the line that starts with name.
func figure(text, name string) float64 {
	_, rest, found := strings.Cut(text, "\n"+name)
	if !found {
		panic(fmt.Sprintf("no %q in %.200q", name, text))
	}
	line, _, _ := strings.Cut(rest, "\n")
	return keytest.Must(strconv.ParseFloat(strings.Fields(line)[0], 64))
}
