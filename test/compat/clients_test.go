package compat

import (
	"path/filepath"
	"testing"
)

// clients runs the release's Go, Python and Node clients, through the release's own tests of them, against the next agent.
func clients(t *testing.T, released, next build) []string {
	t.Setenv("SIDESIGN_BIN", next.binary)
	if _, err := run("", append([]string{filepath.Join(released.source, "test/clients/run")}, next.clientTests...)...); err != nil {
		return []string{err.Error()}
	}
	return nil
}
