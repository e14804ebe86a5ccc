package replay

import (
	"errors"
	"testing"
	"time"
)

func TestRecord(t *testing.T) {
	var memory Memory
	start := time.Unix(1_700_000_000, 0)
	for _, step := range []struct {
		name                 string
		ids                  []ID
		created, now, window time.Duration
		want                 error
	}{
		{"first use", []ID{{1}, {2}}, 0, 0, 30, nil},
		{"second use", []ID{{1}}, 0, 1, 30, ErrSeen},
		{"a new signature with a used nonce", []ID{{3}, {2}}, 1, 1, 30, ErrSeen},
		{"a refused use left nothing behind", []ID{{3}}, 20, 20, 30, nil},
		{"full", []ID{{4}}, 21, 21, 30, ErrFull},
		{"still known in its last second", []ID{{1}}, 0, 30, 30, ErrSeen},
		{"room once it is stale", []ID{{4}}, 32, 32, 30, nil},
		{"a widened window does not revive it", []ID{{1}}, 0, 33, 300, ErrSeen},
		{"nor does a clock set back", []ID{{1}}, 0, 5, 30, ErrSeen},
		{"a fresh one was kept through the sweep", []ID{{3}}, 20, 34, 30, ErrSeen},
	} {
		use := Use{IDs: step.ids, Scope: "p", Created: start.Add(step.created * time.Second), Window: step.window * time.Second}
		if err := memory.Record(use, start.Add(step.now*time.Second), 3); !errors.Is(err, step.want) {
			t.Fatalf("%s: got %v, want %v", step.name, err, step.want)
		}
	}
}
