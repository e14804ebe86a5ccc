package hsmtest

import (
	"cmp"
	_ "embed"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
)

var (
	//go:embed module/faulty.c
	faultySource string
	//go:embed module/quirks.c
	quirksSource string
)

// faultyLibrary compiles the faulty module once, with $CC or cc.
var faultyLibrary = sync.OnceValues(func() ([]byte, error) {
	dir, err := os.MkdirTemp("", "faulty")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	library := filepath.Join(dir, "faulty.so")
	command := append(strings.Fields(cmp.Or(os.Getenv("CC"), "cc")), "-shared", "-fPIC", "-pthread", "-o", library, "-x", "c", "-")
	if runtime.GOOS == "linux" {
		command = append(command, "-ldl")
	}
	compiler := exec.Command(command[0], command[1:]...)
	compiler.Stdin = strings.NewReader(strings.Replace(faultySource, `#include "quirks.c"`, quirksSource, 1))
	if output, err := compiler.CombinedOutput(); err != nil {
		return nil, fmt.Errorf("compiling the faulty module: %w: %s", err, output)
	}
	return os.ReadFile(library)
})
