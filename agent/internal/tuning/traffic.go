package tuning

import (
	"net/http"
	"sync"
	"time"

	"github.com/sidesign/sidesign/agent/internal/listen"
)

const (
	// onTheHeels is how soon after another's end a request begins if it had been waiting for the core.
	onTheHeels = time.Millisecond
	// largeBody takes long enough to hold up whatever comes next. So may one of unknown length.
	largeBody = 64 << 10
)

// A load is a kind of traffic. Where several are seen, the last of these counts.
type load int

const (
	calm    load = iota // small requests, one at a time
	crowded             // small requests that meet
	bulky               // a large body
)

// Traffic notices when one core is too few.
type Traffic struct {
	stirred chan struct{} // has a value once seen is no longer calm

	mu             sync.Mutex
	seen           load
	underWay       int
	lastConnection uint64
	lastEnd        time.Time
}

// NewTraffic returns a Traffic that has seen no request.
func NewTraffic() *Traffic { return &Traffic{stirred: make(chan struct{}, 1)} }

// Watch returns handler, with its requests counted as traffic.
func (t *Traffic) Watch(handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		connection := listen.PeerOf(r).Connection
		t.begin(connection, r.ContentLength)
		defer t.end(connection)
		handler.ServeHTTP(w, r)
	})
}

func (t *Traffic) begin(connection uint64, bodyLength int64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.underWay++
	switch {
	case bodyLength > largeBody || bodyLength < 0:
		t.seen = bulky
	// On one core, requests that never wait for anything cannot overlap. They follow each other closely.
	case t.underWay > 1 || connection != t.lastConnection && time.Since(t.lastEnd) < onTheHeels:
		t.seen = max(t.seen, crowded)
	default:
		return
	}
	select {
	case t.stirred <- struct{}{}:
	default:
	}
}

func (t *Traffic) end(connection uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.underWay--
	t.lastConnection, t.lastEnd = connection, time.Now()
}

// take returns the load since the last call.
func (t *Traffic) take() (seen load) {
	t.mu.Lock()
	defer t.mu.Unlock()
	seen, t.seen = t.seen, calm
	return seen
}
