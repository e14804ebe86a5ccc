package compat

import (
	"encoding/json"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

// sameBytes compares what the release's presets give for one time and one stream of random bytes.
// What the release refused may now be signed.
func sameBytes(t *testing.T, released, next build) (complaints []string) {
	presets := presetNames(t, released)
	before, after := signatures(t, released, presets), signatures(t, next, presets)
	maps.DeleteFunc(before, func(_, outcome string) bool { return strings.HasPrefix(outcome, "refused") })
	atLeast(t, 1000, len(before), "signed requests")
	for _, preset := range presets {
		names := slices.DeleteFunc(slices.Sorted(maps.Keys(before)), func(name string) bool { return !strings.HasPrefix(name, preset+" ") })
		atLeast(t, 5, len(names), "requests for "+preset)
		if changed := slices.DeleteFunc(names, func(name string) bool { return before[name] == after[name] }); len(changed) > 0 {
			first := changed[0]
			complaints = append(complaints, fmt.Sprintf("%d requests changed, first %s\nwas %s\nis  %s", len(changed), first, before[first], after[first]))
		}
	}
	return complaints
}

func signatures(t *testing.T, b build, presets []string) (outcomes map[string]string) {
	folder := b.dependent(t, module+"/test/compat/bytes") // that path may import internal/
	write(t, filepath.Join(folder, "main.go"), read(t, "testdata/bytes/main.go"))
	output := mustRun(t, folder, append([]string{"go", "run", "-buildvcs=false", "."}, presets...)...)
	must(t, json.Unmarshal([]byte(output), &outcomes))
	return outcomes
}
