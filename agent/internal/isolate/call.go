package isolate

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"time"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/internal/cryptoki"
)

const (
	// glance is how long a caller waits on the lane itself, where it cannot notice its context end.
	glance = 25 * time.Millisecond
	// A call that is passed over while others are answered counts as hung after this many limits.
	maxLimits = 3
)

// errBroken means that a lane no longer works, and so neither does its process.
var errBroken = errors.New("its socket broke")

// A request is one call to the child.
type request struct {
	kind        kind
	head, input []byte
	uri         *cryptoki.URI // whose PIN a login takes
	place       chan struct{} // to give back at the end, or nil
}

func (r request) release() {
	if r.place != nil {
		<-r.place
	}
}

// call returns when ctx ends, but the request is seen through, since that is how a hang is noticed.
func (p *process) call(ctx context.Context, r request) ([]byte, error) {
	l, ok := p.begin()
	if !ok {
		r.release()
		return nil, p.endedError()
	}
	// The usual signature takes one write, one read, and no other goroutine.
	sent := l != nil && r.kind == kindSign && len(r.head)+len(r.input) <= smallFrame && l.send(r.kind, r.head, r.input) == nil
	if sent {
		if next, err := l.peek(glance); err == nil && next != kindLogin {
			return p.complete(l, r, true)
		}
	}
	return p.completeAside(ctx, l, r, sent)
}

func (p *process) completeAside(ctx context.Context, l *lane, r request, sent bool) ([]byte, error) {
	type outcome struct {
		reply []byte
		err   error
	}
	done, bulky := make(chan outcome, 1), len(r.input) > largeFrame
	if bulky {
		select {
		case p.module.bulky <- struct{}{}:
		case <-ctx.Done():
			p.finish(l, kindClose, nil)
			r.release()
			return nil, fmt.Errorf("the token was still busy with other large messages: %w", ctx.Err())
		}
	}
	go func() {
		reply, err := p.complete(l, r, sent)
		if bulky {
			<-p.module.bulky
		}
		done <- outcome{reply, err}
	}()
	select {
	case o := <-done:
		return o.reply, o.err
	case <-ctx.Done():
		return nil, fmt.Errorf("the token had not answered: %w", ctx.Err())
	}
}

func (p *process) complete(l *lane, r request, sent bool) (reply []byte, err error) {
	defer r.release()
	limit := p.limit(r.kind)
	if l == nil {
		l, err = p.openLane()
	}
	if err == nil && !sent {
		err = l.sendWithin(limit, r.kind, r.head, r.input)
	}
	if err == nil {
		reply, err = p.await(l, r, limit)
	}
	if errors.Is(err, errBroken) {
		err = p.giveUp(err, limit)
	}
	p.finish(l, r.kind, err)
	return reply, err
}

// giveUp makes sure that a process with a broken lane is gone.
func (p *process) giveUp(broken error, limit time.Duration) error {
	if errors.Is(broken, os.ErrDeadlineExceeded) {
		p.mu.Lock()
		p.hung = true
		p.mu.Unlock()
		p.kill(fmt.Errorf("it hung for %s, and was killed", limit))
	}
	select {
	case <-p.exited: // and then the cause is known, and the device is free
	case <-time.After(patience / 5):
		p.kill(errBroken)
	}
	return p.endedError()
}

// await returns the reply to a request, and serves any login on the way to it.
func (p *process) await(l *lane, r request, limit time.Duration) ([]byte, error) {
	for {
		got, payload, err := p.receive(l, limit)
		switch {
		case err != nil:
			return nil, err
		case got == kindLogin && r.uri != nil:
			if err := p.serveLogin(l, r.uri, payload); err != nil {
				return nil, err
			}
		case got == kindDone:
			p.answeredAt.Store(int64(time.Since(p.started)))
			return bytes.Clone(payload), nil
		case got == kindFailed:
			p.answeredAt.Store(int64(time.Since(p.started)))
			return nil, decodeError(payload)
		case got == kindUnlisted:
			return nil, errUnlisted
		default:
			return nil, errBroken
		}
	}
}

// receive is patient with a process that answers other calls: the token may just be busy.
func (p *process) receive(l *lane, limit time.Duration) (kind, []byte, error) {
	began := time.Since(p.started)
	for wait := limit; ; {
		_, err := l.peek(wait)
		if err == nil {
			return l.receive()
		}
		wait = hungAt(began, time.Duration(p.answeredAt.Load()), limit) - time.Since(p.started)
		if !errors.Is(err, os.ErrDeadlineExceeded) || wait <= 0 {
			return 0, nil, err
		}
		wait = max(wait, glance) // an answer that begins at the last moment must still be read
	}
}

// hungAt returns when a call counts as hung. All times are the process's age.
func hungAt(began, lastAnswer, limit time.Duration) time.Duration {
	return min(max(began, lastAnswer)+limit, began+maxLimits*limit)
}

// serveLogin lends the child the PIN, if that is wise. A child that ends with it may have used up a try.
func (p *process) serveLogin(l *lane, uri *cryptoki.URI, payload []byte) (broken error) {
	var login cryptoki.Login
	if json.Unmarshal(payload, &login) != nil {
		return errBroken
	}
	login.Token.Module = p.module.path
	if login.Failures && p.second.Load() {
		// When a PIN is changed, every replica's old one would otherwise be tried within one refresh.
		return l.sendOutcome(nil, backends.Errorf(backends.ErrUnavailable, "token %q has counted a wrong PIN, so no login is risked for a look-up", login.Token.Label))
	}
	objection := uri.KeepPIN(login, func(pin string) (answer cryptoki.Answer) {
		if broken = l.send(kindPIN, nil, []byte(pin)); broken != nil {
			return cryptoki.Answer{Verdict: cryptoki.NotJudged}
		}
		var got kind
		if got, payload, broken = p.receive(l, p.limit(kindLogin)); broken == nil && (got != kindAnswer || json.Unmarshal(payload, &answer) != nil) {
			broken = errBroken
		}
		if broken != nil {
			return cryptoki.Answer{Verdict: cryptoki.Unknown, Status: "a crash or a hang"}
		}
		return answer
	})
	if broken != nil {
		return broken
	}
	return l.sendOutcome(nil, objection)
}
