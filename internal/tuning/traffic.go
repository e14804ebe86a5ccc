package tuning

import (
	"net/http"
	"sync"
	"time"

	"github.com/sidesign/sidesign/internal/listen"
)

const (
	// onTheHeels is how soon after another's end a request begins if it had been waiting for the core.
	onTheHeels = time.Millisecond
	// largeBody takes long enough to hold up whatever comes next. So may one of unknown length.
	largeBody = 64 << 10
)

// Traffic notices when one core is too few.
type Traffic struct {
	crowded chan struct{}

	mu             sync.Mutex
	underWay       int
	lastConnection uint64
	lastEnd        time.Time
}

// NewTraffic returns a Traffic that has seen no request.
func NewTraffic() *Traffic { return &Traffic{crowded: make(chan struct{}, 1)} }

// Watch returns handler, with its requests counted as traffic.
func (t *Traffic) Watch(handler http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		connection := listen.PeerOf(r).Connection
		defer t.end(connection)
		if t.begin(connection) || r.ContentLength > largeBody || r.ContentLength < 0 {
			select {
			case t.crowded <- struct{}{}:
			default:
			}
		}
		handler.ServeHTTP(w, r)
	})
}

// begin reports whether a request meets another. On one core, those that never wait cannot overlap: they follow each other closely.
func (t *Traffic) begin(connection uint64) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.underWay++
	return t.underWay > 1 || connection != t.lastConnection && time.Since(t.lastEnd) < onTheHeels
}

func (t *Traffic) end(connection uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.underWay--
	t.lastConnection, t.lastEnd = connection, time.Now()
}

// wasCrowded reports whether it has been since the last call.
func (t *Traffic) wasCrowded() bool {
	select {
	case <-t.crowded:
		return true
	default:
		return false
	}
}
