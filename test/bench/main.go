// Command bench measures the real binary over its socket against its floor: the backend's own
// signature, the check of it, and one round trip to an empty HTTP server on a Unix socket. The two
// take turns in one run, since absolute times drift. It needs Linux and cgo.
package main

import (
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"runtime"
	"runtime/debug"
	"time"

	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

var (
	binary = flag.String("binary", "bin/sidesign", "the agent")
	only   = flag.String("only", "", "run only the rows whose section and name match this regular expression")
	length = flag.Duration("time", 2*time.Second, "how long each side of each figure is measured")
)

func wanted(section, name string) bool {
	return regexp.MustCompile(*only).MatchString(section + " " + name)
}

func main() {
	if address := os.Getenv(emptyServerVariable); address != "" {
		serveEmpty(address)
		return
	}
	flag.Parse()
	// A copy, as an installed binary is: Linux maps more of a file that is fresh from the linker.
	dir := keytest.Must(os.MkdirTemp("", "bench"))
	defer os.RemoveAll(dir)
	built := keytest.Must(os.Open(*binary))
	*binary = filepath.Join(dir, "sidesign")
	installed := keytest.Must(os.OpenFile(*binary, os.O_CREATE|os.O_WRONLY, 0o755))
	keytest.Must(io.Copy(installed, built))
	rig.Check(errors.Join(built.Close(), installed.Close()))
	debug.SetGCPercent(800) // so that the callers' own collections blur neither side
	fmt.Printf("%s, %d cores; each pair is the agent, then its floor\n", runtime.Version(), runtime.NumCPU())
	empty := startEmptyServer("unix")
	defer empty.stop()
	fmt.Printf("a round trip to the empty server takes %s\n", micros(alone(empty.caller()).quantile(0.5)))
	localBackends(empty)
	proxy(empty)
	clouds(empty)
	bodySizes()
	manyProfiles()
	startUp()
}
