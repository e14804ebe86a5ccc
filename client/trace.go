package client

import (
	"net/http"
	"strings"

	"github.com/sidesign/sidesign/api"
)

// maxTraceHeader is the length of tracestate that W3C Trace Context asks everyone to pass on.
const maxTraceHeader = 512

// passOnTrace joins a call to the caller's trace. A header that could fail the call is left out.
func (c *Client) passOnTrace(call *http.Request, described *api.Request) {
	var source http.Header
	if c.Inject != nil {
		source = http.Header{}
		c.Inject(call.Context(), source)
	}
	if traceHeader(source, "traceparent") == "" && described != nil {
		source = described.Headers
	}
	for _, name := range []string{"traceparent", "tracestate"} {
		value := traceHeader(source, name)
		if value == "" {
			return
		}
		call.Header.Set(name, value)
	}
}

func traceHeader(header http.Header, name string) string {
	var lines []string
	for spelling, values := range header {
		if strings.EqualFold(spelling, name) {
			lines = append(lines, values...)
		}
	}
	value := strings.Join(lines, ",")
	if len(value) > maxTraceHeader || strings.ContainsFunc(value, func(r rune) bool { return r < ' ' || r > '~' }) {
		return ""
	}
	return value
}
