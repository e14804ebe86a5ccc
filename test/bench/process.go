package main

import (
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"

	"github.com/sidesign/sidesign/internal/testrig/keytest"
)

// runtimeSettings passes those of the benchmark's own environment on, to agent and floor alike.
func runtimeSettings() (env []string) {
	for _, name := range []string{"GOMAXPROCS", "GOGC"} {
		if value := os.Getenv(name); value != "" {
			env = append(env, name+"="+value)
		}
	}
	return env
}

// ofThreads returns a file's words for each thread of a process.
func ofThreads(pid int, file string) (all [][]string) {
	for _, path := range keytest.Must(filepath.Glob(fmt.Sprintf("/proc/%d/task/*/%s", pid, file))) {
		if text, err := os.ReadFile(path); err == nil { // or the thread has just ended
			all = append(all, strings.Fields(string(text)))
		}
	}
	return all
}

func childrenOf(pid int) (children []int) {
	for _, words := range ofThreads(pid, "children") {
		for _, word := range words {
			children = append(children, keytest.Must(strconv.Atoi(word)))
		}
	}
	return children
}

// cpuTime includes that of the process's children.
func cpuTime(pid int) (sum time.Duration) {
	for _, words := range ofThreads(pid, "schedstat") {
		sum += time.Duration(keytest.Must(strconv.ParseInt(words[0], 10, 64)))
	}
	for _, child := range childrenOf(pid) {
		sum += cpuTime(child)
	}
	return sum
}

// pssMiB counts a page that processes share in equal parts.
func pssMiB(pids ...int) (sum float64) {
	for _, pid := range pids {
		_, rest, _ := strings.Cut(string(keytest.Must(os.ReadFile(fmt.Sprintf("/proc/%d/smaps_rollup", pid)))), "Pss:")
		sum += keytest.Must(strconv.ParseFloat(strings.Fields(rest)[0], 64)) / 1024
	}
	return sum
}
