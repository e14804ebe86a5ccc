//go:build cgo

package cryptoki

import (
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/miekg/pkcs11"

	"github.com/sidesign/sidesign/internal/fault"
)

// HungAfter is how long a call may take before it counts as one that will never return.
var HungAfter = 10 * time.Second

// A module is a vendor's library. It stays loaded for good, since many libraries crash when unloaded,
// but it is initialised only while it has users.
type module struct {
	path string
	file os.FileInfo

	users atomic.Int64
	hung  atomic.Int64 // calls that were written off and have still not returned
	life  atomic.Pointer[life]

	turn turn        // held across loading, C_Initialize and C_Finalize
	api  *pkcs11.Ctx // nil until loaded
}

var modules struct {
	sync.Mutex
	all []*module
}

// moduleAt returns one value for all paths to a library, as the dynamic loader does.
func moduleAt(path string) (*module, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, fault.Errorf(fault.ErrDenied, "module-path: %w", err)
	}
	file, err := os.Stat(path)
	if err != nil {
		return nil, fault.Errorf(fault.ErrDenied, "the module cannot be loaded: %w\nhint: set module-path to the vendor's PKCS#11 library", err)
	}
	modules.Lock()
	defer modules.Unlock()
	for _, m := range modules.all {
		if m.path == path || os.SameFile(m.file, file) && m.file.ModTime().Equal(file.ModTime()) {
			return m, nil
		}
	}
	m := &module{path: path, file: file, turn: make(turn, 1)}
	modules.all = append(modules.all, m)
	return m, nil
}

// current returns the module's life, and begins one if there is none.
func (m *module) current() (*life, error) {
	if l := m.life.Load(); l != nil && !l.ended.Load() {
		return l, nil
	}
	if !m.turn.take() {
		return nil, fault.Errorf(fault.ErrUnavailable, "the module hangs in C_Initialize or C_Finalize\nhint: check the link to the HSM; if that call never returns, restart the agent")
	}
	defer m.turn.release()
	if l := m.life.Load(); l != nil {
		return l, nil
	}
	if m.api == nil {
		returnLargeBlocks()
		if m.api = pkcs11.New(m.path); m.api == nil {
			return nil, fault.Errorf(fault.ErrDenied, "%s cannot be loaded as a PKCS#11 module\nhint: check with ldd that it is a library for this machine, and that those it needs are installed", m.path)
		}
	}
	if err := status("C_Initialize", m.api.Initialize()); err != nil && !hasStatus(err, pkcs11.CKR_CRYPTOKI_ALREADY_INITIALIZED) {
		if IsVague(err) {
			err = fault.Errorf(fault.ErrUnavailable, "the module %s did not start: C_Initialize failed with %s\nhint: check the module's own configuration; SoftHSM's is the file that SOFTHSM2_CONF names", m.path, nameOf(err))
		}
		return nil, err
	}
	l := &life{api: m.api, path: m.path, begun: time.Now(), calls: map[uint64]time.Time{}, tokens: map[tokenID]*token{}}
	m.life.Store(l)
	return l, nil
}

// finalize ends l, unless its calls cannot be waited out, and reports whether l has ended.
func (m *module) finalize(l *life, how patience) bool {
	if !m.turn.take() {
		return false
	}
	defer m.turn.release()
	if m.life.Load() != l {
		return true
	}
	if how == onlyIfIdle && m.users.Load() > 0 || !l.end(how) {
		return false
	}
	m.life.Store(nil)
	_ = m.api.Finalize() // a module that is broken enough to need this often fails it too
	return true
}

func (m *module) leave() {
	if m.users.Add(-1) > 0 {
		return
	}
	if l := m.life.Load(); l != nil {
		m.finalize(l, onlyIfIdle)
	}
}

// A turn is a mutex that is held across calls into a module, and so cannot be waited for without end.
type turn chan struct{}

func (t turn) take() bool {
	timer := time.NewTimer(HungAfter)
	defer timer.Stop()
	select {
	case t <- struct{}{}:
		return true
	case <-timer.C:
		return false
	}
}

func (t turn) release() { <-t }
