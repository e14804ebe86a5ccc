//go:build cgo

package cryptoki

import (
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/sidesign/sidesign/internal/fault"
)

// errStale means that the handles in use were given up meanwhile, and the work must start again.
var errStale = fault.Errorf(fault.ErrUnavailable, "the connection to the token keeps breaking")

// A life is a module's time from C_Initialize to C_Finalize. Handle numbers start again with each,
// so one from an earlier life could name another key.
type life struct {
	api   *pkcs11.Ctx
	path  string
	begun time.Time

	ended    atomic.Bool
	servedAt atomic.Pointer[time.Time] // when work last succeeded
	admit    sync.RWMutex              // locked to hold back new calls
	owners   sync.Map                  // the *Session that has each open session's number

	mu     sync.Mutex
	serial uint64
	calls  map[uint64]time.Time // those under way, and when each began
	tokens map[tokenID]*token
}

// call is the only way into an initialised module. No call starts, and no result counts, after the end.
func (l *life) call(function string, do func(*pkcs11.Ctx) error) error {
	id, ok := l.enter()
	if !ok {
		return errStale
	}
	defer l.exit(id)
	err := do(l.api)
	if l.ended.Load() {
		return errStale
	}
	return status(function, err)
}

func (l *life) enter() (id uint64, ok bool) {
	l.admit.RLock()
	defer l.admit.RUnlock()
	if l.ended.Load() {
		return 0, false
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.serial++
	l.calls[l.serial] = time.Now()
	return l.serial, true
}

func (l *life) exit(id uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.calls, id)
}

// patience says what the end of a life does about calls under way.
type patience int

const (
	onlyIfIdle patience = iota // give up if there is any
	briefly                    // give up on a slow one, rather than hold back keys that work
	fully                      // wait until each has returned or counts as hung
)

// end reports whether the life has ended. PKCS#11 does not define C_Finalize under a running call,
// but where one never returns, the only other choice is never to sign again.
func (l *life) end(how patience) bool {
	l.admit.Lock()
	defer l.admit.Unlock()
	for {
		running, hung, longest := l.census()
		switch {
		case how == onlyIfIdle && running+hung > 0, how == briefly && longest > HungAfter/20:
			return false
		case running == 0:
			l.ended.Store(true)
			return true
		}
		time.Sleep(time.Millisecond)
	}
}

// census counts the calls under way, and gives the age of the oldest that is not yet hung.
func (l *life) census() (running, hung int, longest time.Duration) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, start := range l.calls {
		if age := time.Since(start); age >= HungAfter {
			hung++
		} else {
			running++
			longest = max(longest, age)
		}
	}
	return running, hung, longest
}
