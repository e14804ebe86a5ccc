// Package kmstest runs fakes of AWS KMS and Google Cloud KMS on loopback, for the real SDKs to talk to.
// They refuse what the services are documented to refuse, and fail on demand.
//
// A control that is given a key which does not exist panics, since that is a mistake in the test.
package kmstest

import (
	"context"
	"net"
	"slices"
	"strings"
	"sync"
	"time"
)

// A Fault is a way for a call to go wrong.
type Fault int

// The faults.
const (
	Deny           Fault = iota + 1 // the caller lacks the operation's permission
	Throttle                        // the quota is spent
	Fail                            // HTTP 500, or gRPC's Unavailable
	Hang                            // no answer until the caller leaves or the rule is lifted
	Expire                          // the caller's token has expired
	Disown                          // the caller's credentials are not known
	Misname                         // the answer names another key
	Forge                           // the signature or MAC is wrong, and GCP's checksum fits it
	Corrupt                         // the answer is damaged after GCP's checksum was taken; on AWS the same as Forge
	CorruptRequest                  // GCP only: the request is damaged on its way
	DropChecksum                    // GCP only: the request's checksum is lost on its way
	SwitchOff                       // GCP only: the API is disabled in the project
)

// A Rule says which calls meet a fault.
type Rule struct {
	Fault Fault
	Op    string // the service's name for an operation, such as "Sign" or "MacSign"; empty for all
	Key   string // a key's ARN, or a GCP key's or version's name; empty for all
	Times int    // how many calls meet it; zero for all until it is lifted
}

type activeRule struct {
	Rule
	lifted chan struct{}
}

// Server is the part that both fakes have: the listener, faults and counters.
type Server struct {
	// URL is the value for a key's endpoint field.
	URL string

	listener net.Listener

	mu       sync.Mutex
	rules    []*activeRule
	delay    time.Duration
	calls    map[string]int
	accepted int
	open     map[net.Conn]bool
	outages  int
}

func listen() (*Server, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return nil, err
	}
	return &Server{URL: "http://" + listener.Addr().String(), listener: listener, calls: map[string]int{}, open: map[net.Conn]bool{}}, nil
}

// Inject applies a rule until lift is called. Of several rules that match a call, the oldest counts.
func (s *Server) Inject(rule Rule) (lift func()) {
	active := &activeRule{rule, make(chan struct{})}
	s.mu.Lock()
	defer s.mu.Unlock()
	s.rules = append(s.rules, active)
	return sync.OnceFunc(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.remove(active)
		close(active.lifted)
	})
}

func (s *Server) remove(rule *activeRule) {
	s.rules = slices.DeleteFunc(s.rules, func(other *activeRule) bool { return other == rule })
}

// Outage cuts every connection, and each new one, until end is called.
func (s *Server) Outage() (end func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.outages++
	for connection := range s.open {
		_ = connection.Close()
	}
	return sync.OnceFunc(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.outages--
	})
}

// SetDelay makes every call take this much longer.
func (s *Server) SetDelay(delay time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.delay = delay
}

// Calls counts the calls that have arrived for these operations, or for all if none is named.
func (s *Server) Calls(ops ...string) int {
	s.mu.Lock()
	defer s.mu.Unlock()
	total := 0
	for op, count := range s.calls {
		if len(ops) == 0 || slices.Contains(ops, op) {
			total += count
		}
	}
	return total
}

// Connections counts the connections accepted so far, and those of them that are still open.
func (s *Server) Connections() (accepted, open int) {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.accepted, len(s.open)
}

// arrive counts a call, holds it for the delay or a hang, and returns the fault that it must show.
func (s *Server) arrive(ctx context.Context, op, key string) Fault {
	rule, delay := s.match(op, key)
	if delay > 0 {
		select {
		case <-time.After(delay):
		case <-ctx.Done():
		}
	}
	if rule == nil {
		return 0
	}
	if rule.Fault == Hang {
		select {
		case <-rule.lifted:
		case <-ctx.Done():
			return Fail // a gRPC server may see the deadline before its caller does
		}
	}
	return rule.Fault
}

func (s *Server) match(op, key string) (*activeRule, time.Duration) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.calls[op]++
	for _, rule := range s.rules {
		if (rule.Op == "" || rule.Op == op) && (rule.Key == "" || rule.Key == key || strings.HasPrefix(key, rule.Key+"/")) {
			if rule.Times--; rule.Times == 0 {
				s.remove(rule)
			}
			return rule, s.delay
		}
	}
	return nil, s.delay
}

// watchedListener counts connections, and keeps its port through an outage.
type watchedListener struct {
	net.Listener
	server *Server
}

func (l watchedListener) Accept() (net.Conn, error) {
	for {
		connection, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.server.admit(connection) {
			return watchedConn{connection, l.server}, nil
		}
		_ = connection.Close()
	}
}

func (s *Server) admit(connection net.Conn) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.outages > 0 {
		return false
	}
	s.accepted++
	s.open[connection] = true
	return true
}

type watchedConn struct {
	net.Conn
	server *Server
}

func (c watchedConn) Close() error {
	c.server.mu.Lock()
	delete(c.server.open, c.Conn)
	c.server.mu.Unlock()
	return c.Conn.Close()
}

// damaged returns a copy with one bit changed.
func damaged(data []byte) []byte {
	data = slices.Clone(data)
	if len(data) > 0 {
		data[len(data)-1] ^= 1
	}
	return data
}
