package compat

import (
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	commandList = regexp.MustCompile(`(?s)\nAvailable Commands:\n(.*?)\n\n`)
	flagLine    = regexp.MustCompile(`(?m)^ +((?:-\w, )?--[\w-]+)( \S+)?  `)
)

// commands compares the help of every command: its name, and each flag's names and whether it takes a value.
func commands(t *testing.T, released, next build) (complaints []string) {
	before, after := flagsOf(t, released), flagsOf(t, next)
	atLeast(t, 15, len(before), "commands")
	atLeast(t, 60, len(slices.Concat(slices.Collect(maps.Values(before))...)), "flags")
	for _, command := range slices.Sorted(maps.Keys(before)) {
		if after[command] == nil {
			complaints = append(complaints, "sidesign "+command+" is gone")
			continue
		}
		for _, flag := range before[command] {
			// A flag may gain a short name.
			if !slices.ContainsFunc(after[command], func(now string) bool { return now == flag || strings.HasSuffix(now, ", "+flag) }) {
				complaints = append(complaints, fmt.Sprintf("sidesign %s no longer takes %s", command, flag))
			}
		}
	}
	return complaints
}

func flagsOf(t *testing.T, b build, command ...string) map[string][]string {
	help := mustRun(t, "", slices.Concat([]string{b.binary}, command, []string{"--help"})...)
	name, found := strings.Join(command, " "), map[string][]string{}
	for _, match := range flagLine.FindAllStringSubmatch(help, -1) {
		if match[2] != "" {
			match[1] += " VALUE"
		}
		found[name] = append(found[name], match[1])
	}
	if list := commandList.FindStringSubmatch(help); list != nil {
		for line := range strings.Lines(list[1]) {
			maps.Copy(found, flagsOf(t, b, append(slices.Clone(command), strings.Fields(line)[0])...))
		}
	}
	return found
}
