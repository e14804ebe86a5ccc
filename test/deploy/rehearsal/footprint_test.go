package rehearsal

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"
)

// BenchmarkFootprint measures what the sidecar's requests and limits rest on.
func BenchmarkFootprint(b *testing.B) {
	const signatures, probes, idle = 1000, 50, 20 * time.Second
	for b.Loop() {
		p := startPod(b)
		repeat := func(count int, flags ...string) (signed int) {
			flags = append(flags, "--output", "/dev/null", "--write-out", "<%{http_code}>")
			statuses, _ := p.app.exec(b, curl(fmt.Sprintf("/v1/sign#[1-%d]", count), flags...)...)
			return strings.Count(statuses, "<200>")
		}

		before := p.sidecar.cpu(b)
		time.Sleep(idle)
		b.ReportMetric(1000*(p.sidecar.cpu(b)-before).Seconds()/idle.Seconds(), "idle-millicores")
		b.ReportMetric(p.sidecar.pss(b, "Pss"), "idle-MiB")
		b.ReportMetric(p.sidecar.pss(b, "Pss_File"), "mapped-MiB")

		before = p.sidecar.cpu(b)
		if signed := repeat(signatures, "--rate", "50/s", "--json", request("{}")); signed != signatures {
			b.Fatalf("%d of %d requests were signed", signed, signatures)
		}
		b.ReportMetric(1000*(p.sidecar.cpu(b)-before).Seconds()/signatures, "cpu-ms/signature")
		b.ReportMetric(p.sidecar.pss(b, "Pss"), "busy-MiB")

		large := filepath.Join(p.app.root, "large.json")
		must(b, os.WriteFile(large, []byte(request(strings.Repeat("x", 4_000_000))), 0o644))
		if repeat(200, "--parallel", "--parallel-max", "32", "--json", "@/large.json") == 0 { // the limits refuse some
			b.Fatal("no large request was signed")
		}
		b.ReportMetric(p.sidecar.peak(b), "peak-MiB")

		var spent time.Duration
		for range probes {
			argv := p.sidecar.enter(b, p.liveness)
			probe := exec.Command(argv[0], argv[1:]...)
			must(b, probe.Run())
			spent += probe.ProcessState.UserTime() + probe.ProcessState.SystemTime()
		}
		b.ReportMetric(1000*spent.Seconds()/probes, "cpu-ms/probe")
	}
}

// processes returns the /proc folders of the container's first process and of its children, such as a module's.
func (c *container) processes(t testing.TB) []string {
	folders := []string{c.proc("")}
	for _, pids := range ofThreads(t, folders[0], "children") {
		for _, pid := range pids {
			folders = append(folders, "/proc/"+pid)
		}
	}
	return folders
}

// ofThreads returns the words of one file of each of a process's threads.
func ofThreads(t testing.TB, process, name string) (words [][]string) {
	files, err := filepath.Glob(filepath.Join(process, "task/*", name))
	must(t, err)
	for _, file := range files {
		words = append(words, strings.Fields(read(t, file)))
	}
	return words
}

func (c *container) cpu(t testing.TB) (total time.Duration) {
	for _, process := range c.processes(t) {
		for _, words := range ofThreads(t, process, "schedstat") {
			nanoseconds, err := strconv.ParseInt(words[0], 10, 64)
			must(t, err)
			total += time.Duration(nanoseconds)
		}
	}
	return total
}

// pss sums a kind of proportional memory over the container's processes, in MiB.
func (c *container) pss(t testing.TB, field string) (total float64) {
	for _, process := range c.processes(t) {
		total += mebibytes(t, process, "smaps_rollup", field)
	}
	return total
}

// peak leaves out the files that a child maps, since the agent's figure already holds the binary.
func (c *container) peak(t testing.TB) (total float64) {
	for n, process := range c.processes(t) {
		total += mebibytes(t, process, "status", "VmHWM")
		if n > 0 {
			total -= mebibytes(t, process, "status", "RssFile")
		}
	}
	return total
}

func mebibytes(t testing.TB, process, file, field string) float64 {
	_, rest, _ := strings.Cut(read(t, filepath.Join(process, file)), field+":")
	kib, err := strconv.ParseFloat(strings.Fields(rest)[0], 64)
	must(t, err)
	return kib / 1024
}
