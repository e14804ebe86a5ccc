package tuning

import (
	"net/http"
	"net/http/httptest"
	"runtime"
	"runtime/debug"
	"runtime/metrics"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/sidesign/sidesign/agent/internal/listen"
)

var large = strings.Repeat("x", largeBody+1)

type settings struct{ cores, gcPercent int }

func current() settings {
	sample := []metrics.Sample{{Name: "/gc/gogc:percent"}}
	metrics.Read(sample)
	return settings{runtime.GOMAXPROCS(0), int(sample[0].Value.Uint64())}
}

// startFrom sets the environment and the runtime as at an agent's start, and puts both back afterwards.
func startFrom(t *testing.T, maxProcs, gc string) settings {
	t.Setenv("GOMAXPROCS", maxProcs)
	t.Setenv("GOGC", gc)
	before := current()
	t.Cleanup(func() { runtime.GOMAXPROCS(before.cores); debug.SetGCPercent(before.gcPercent) })
	runtime.SetDefaultGOMAXPROCS()
	debug.SetGCPercent(77)
	return current()
}

// connect returns a function that makes a request, on one connection, which the handler holds for a time.
func connect(t *testing.T, traffic *Traffic) func(body string, takes time.Duration) {
	ctx := listen.NewServer(nil, listen.Limits{Connections: func() int { return 1 }}).ConnContext(t.Context(), nil)
	return func(body string, takes time.Duration) {
		handler := traffic.Watch(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { time.Sleep(takes) }))
		handler.ServeHTTP(httptest.NewRecorder(), httptest.NewRequestWithContext(ctx, http.MethodPost, "/", strings.NewReader(body)))
	}
}

func TestKindsOfLoad(t *testing.T) {
	type request = func(string, time.Duration)
	for name, c := range map[string]struct {
		send func(one, other request)
		want load
	}{
		"one caller at full speed": {func(one, _ request) { one("", 0); one("", 0); one("", time.Second); one("", 0) }, calm},
		"two callers, apart":       {func(one, other request) { one("", 0); time.Sleep(onTheHeels); other("", 0) }, calm},
		"one on another's heels":   {func(one, other request) { one("", 0); other("", 0) }, crowded},
		"an overlap":               {func(one, other request) { go one("", time.Second); synctest.Wait(); other("", time.Minute) }, crowded},
		"a large body":             {func(one, _ request) { one(large, 0) }, bulky},
		"a large body in a crowd":  {func(one, other request) { one(large, 0); other("", 0) }, bulky},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				traffic := NewTraffic()
				c.send(connect(t, traffic), connect(t, traffic))
				if got := traffic.take(); got != c.want {
					t.Errorf("got load %d, want %d", got, c.want)
				}
			})
		})
	}
}

func TestABodyOfUnknownLengthCountsAsLarge(t *testing.T) {
	traffic, chunked := NewTraffic(), httptest.NewRequest(http.MethodPost, "/", nil)
	chunked.ContentLength = -1
	traffic.Watch(http.NotFoundHandler()).ServeHTTP(httptest.NewRecorder(), chunked)
	if got := traffic.take(); got != bulky {
		t.Errorf("got load %d, want %d", got, bulky)
	}
}

func TestAnAbortedRequestIsNoLongerUnderWay(t *testing.T) {
	traffic := NewTraffic()
	aborting := traffic.Watch(http.HandlerFunc(func(http.ResponseWriter, *http.Request) { panic(http.ErrAbortHandler) }))
	for range 2 {
		func() {
			defer func() { _ = recover() }()
			aborting.ServeHTTP(httptest.NewRecorder(), httptest.NewRequest(http.MethodGet, "/", nil))
		}()
	}
	if traffic.take() != calm {
		t.Error("the first request still counts")
	}
}

func TestSettingsFollowTheTraffic(t *testing.T) {
	for _, env := range []struct{ maxProcs, gc string }{{}, {maxProcs: "4"}, {gc: "77"}} {
		t.Run("GOMAXPROCS="+env.maxProcs+",GOGC="+env.gc, func(t *testing.T) {
			start := startFrom(t, env.maxProcs, env.gc)
			synctest.Test(t, func(t *testing.T) {
				expect := func(when string, want settings) {
					t.Helper()
					if env.maxProcs != "" {
						want.cores = start.cores
					}
					if env.gc != "" {
						want.gcPercent = start.gcPercent
					}
					if synctest.Wait(); current() != want {
						t.Fatalf("%s: got %+v, want %+v", when, current(), want)
					}
				}
				traffic := NewTraffic()
				go Follow(t.Context(), traffic)
				one, other := connect(t, traffic), connect(t, traffic)
				for range 2 {
					expect("with no crowd", settings{1, usualGCPercent})
					for range 10 {
						one("", 0)
						other("", 0)
						time.Sleep(hold * 3 / 4)
						expect("while crowds recur", settings{start.cores + 1, mostGCPercent})
					}
					time.Sleep(2 * hold)
					one(large, 0)
					expect("after a large body", settings{start.cores, usualGCPercent})
					time.Sleep(2 * hold)
				}
			})
		})
	}
}

func TestALargeHeapGetsNoMoreRoomThanUsual(t *testing.T) {
	for live, want := range map[uint64]int{0: 400, 3 << 20: 400, 10 << 20: 159, 16 << 20: 100, 1 << 40: 100} {
		if got := gcPercent(crowded, live); got != want {
			t.Errorf("with %d bytes live: got %d%%, want %d%%", live, got, want)
		}
	}
}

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
		if LimitMemory(c.inFlight, c.entries); debug.SetMemoryLimit(-1) != c.want {
			t.Errorf("%+v: the limit is %d", c, debug.SetMemoryLimit(-1))
		}
	}
}
