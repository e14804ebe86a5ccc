// Package reply writes the agent's own HTTP answers, which are all JSON.
package reply

import (
	"bytes"
	"encoding/json"
	"net/http"
	"strconv"
	"sync"
	"time"

	"github.com/go-json-experiment/json/jsontext"

	"github.com/sidesign/sidesign/api"
)

const (
	writeTime     = 10 * time.Second
	largestPooled = 64 << 10
)

var buffers = sync.Pool{New: func() any { return new(bytes.Buffer) }}

// With writes failure if there is one, and else answer with status 200.
func With(w http.ResponseWriter, answer any, failure *api.Error) {
	if failure != nil {
		Error(w, failure)
		return
	}
	write(w, http.StatusOK, answer)
}

// Error writes a failure with its status and headers.
func Error(w http.ResponseWriter, failure *api.Error) {
	w.Header().Set(api.ErrorHeader, string(failure.Code))
	if failure.RetryAfter > 0 {
		w.Header().Set("Retry-After", strconv.Itoa(failure.RetryAfter))
	}
	write(w, failure.Code.Status(), api.Failure{Error: failure})
}

// SetDeadline gives the client a limited time to take what is written next.
func SetDeadline(w http.ResponseWriter) {
	_ = http.NewResponseController(w).SetWriteDeadline(time.Now().Add(writeTime)) // it fails only on a closed connection
}

func write(w http.ResponseWriter, status int, value any) {
	buffer := buffers.Get().(*bytes.Buffer)
	defer func() {
		if buffer.Reset(); buffer.Cap() <= largestPooled {
			buffers.Put(buffer)
		}
	}()
	if signed, ok := value.(*api.Signed); ok {
		encodeSigned(buffer, *signed)
	} else {
		encode(buffer, value)
	}
	w.Header().Set("Content-Type", "application/json")
	w.Header().Set("Content-Length", strconv.Itoa(buffer.Len()))
	SetDeadline(w)
	w.WriteHeader(status)
	_, _ = w.Write(buffer.Bytes()) // a client that has left cannot be told
}

func encode(buffer *bytes.Buffer, value any) {
	encoder := json.NewEncoder(buffer)
	encoder.SetEscapeHTML(false)
	_ = encoder.Encode(value) // nothing in package api can fail to encode
}

// encodeSigned quotes the two fields that can hold megabytes straight into the buffer.
// Package json would hold several copies of them.
func encodeSigned(buffer *bytes.Buffer, signed api.Signed) {
	const end = "}\n"
	large := [][2]string{{`,"body":`, signed.Body}, {`,"base":`, signed.Base}}
	buffer.Grow((len(signed.Body)+len(signed.Base))*5/4 + 1024)
	signed.Body, signed.Base = "", ""
	encode(buffer, signed)
	buffer.Truncate(buffer.Len() - len(end))
	for _, field := range large {
		if field[1] != "" {
			buffer.WriteString(field[0])
			quoted, _ := jsontext.AppendQuote(buffer.AvailableBuffer(), field[1]) // both are known to be UTF-8
			buffer.Write(quoted)
		}
	}
	buffer.WriteString(end)
}
