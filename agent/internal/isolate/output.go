package isolate

import (
	"bytes"
	"io"
	"os"
	"regexp"
	"sync/atomic"

	"github.com/hashicorp/go-hclog"
)

const maxLine = 1 << 10

var log atomic.Pointer[hclog.Logger]

// SetLog has restarts logged, and what a module writes logged at the debug level, since that may
// show anything. Without it a module writes to standard error.
func SetLog(to hclog.Logger) { log.Store(&to) }

func logger() hclog.Logger {
	if set := log.Load(); set != nil {
		return *set
	}
	return hclog.NewNullLogger()
}

// fatalSignal is how Go's runtime begins its report of a crash in C.
var fatalSignal = regexp.MustCompile(`^SIG[A-Z]+: [a-z -]{1,40}$`)

// An output takes a child's standard output and error.
type output struct {
	module string
	line   []byte
	signal string
}

func (o *output) writer() io.Writer {
	if log.Load() == nil {
		return os.Stderr
	}
	return o
}

func (o *output) Write(data []byte) (int, error) {
	for piece := range bytes.Lines(data) {
		piece, ends := bytes.CutSuffix(piece, []byte("\n"))
		if o.line = append(o.line, piece[:min(len(piece), maxLine-len(o.line))]...); !ends {
			continue
		}
		if o.signal == "" && fatalSignal.Match(o.line) {
			o.signal = string(o.line)
		}
		logger().Debug("the PKCS#11 module wrote", "module", o.module, "text", string(o.line))
		o.line = o.line[:0]
	}
	return len(data), nil
}

// describe says how a child ended.
func (o *output) describe(state *os.ProcessState) string {
	if o.signal != "" {
		return o.signal
	}
	return state.String()
}
