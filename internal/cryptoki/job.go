//go:build cgo

package cryptoki

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/sidesign/sidesign/internal/fault"
)

// A job is one Do, on another goroutine than its caller's.
type job struct {
	pool     *Pool
	start    time.Time
	released atomic.Bool
	done     chan struct{}
	err      error
}

func (j *job) run(ctx context.Context, work func(*Session) error) {
	defer close(j.done)
	defer j.release()
	defer func() {
		// The caller's own recovery does not reach this goroutine.
		if recover() != nil {
			j.err = fault.Errorf(fault.ErrUnavailable, "a call into the module panicked")
		}
	}()
	j.err = j.pool.climb(ctx, j.start, work)
}

func (j *job) release() {
	if !j.released.Swap(true) {
		<-j.pool.places
	}
}

// watch writes off a job that its caller has left and that does not end, so that its place is not lost.
func (j *job) watch() {
	timer := time.NewTimer(HungAfter - time.Since(j.start))
	defer timer.Stop()
	select {
	case <-j.done:
		return
	case <-timer.C:
	}
	p, now := j.pool, time.Now()
	m := p.module.Load()
	if m == nil {
		j.release()
		return
	}
	m.hung.Add(1)
	defer m.hung.Add(-1)
	m.users.Add(1) // the job may outlast its pool
	defer m.leave()
	p.stalledAt.CompareAndSwap(nil, &now)
	first, l := p.stalledAt.Load(), m.life.Load()
	j.release()
	if first != nil && j.start.After(*first) && l != nil && j.start.After(l.begun) {
		p.restart(l, errStuck) // a session that replaced a hung one has hung too
	}
	<-j.done
}

// dispatch prefers a spare goroutine, since a new one must first grow its stack.
func (p *Pool) dispatch(run func()) {
	select {
	case p.jobs <- run:
	default:
		go p.serve(run)
	}
}

func (p *Pool) serve(run func()) {
	for {
		run()
		select {
		case run = <-p.jobs:
		case <-p.closed:
			return
		}
	}
}
