package client

import (
	"crypto/rand"
	"strings"
	"unicode/utf8"

	"github.com/sidesign/sidesign/api"
)

// asReceived returns a copy of request whose headers JSON can carry. Bytes that are not UTF-8 give
// way to random text, which nobody can have signed. To drop such a header would hide it from a
// profile that wants it covered where present; to recode it would let two values share a signature.
func asReceived(request *api.Request) *api.Request {
	if request == nil {
		return nil
	}
	received := *request
	received.Headers = make(map[string][]string, len(request.Headers))
	for name, values := range request.Headers {
		if strings.HasPrefix(name, ":") { // HTTP/2's pseudo-headers repeat the method and the URL
			continue
		}
		for _, value := range values {
			if !utf8.ValidString(value) {
				value = strings.ToValidUTF8(value, "\uFFFD") + rand.Text()
			}
			received.Headers[name] = append(received.Headers[name], value)
		}
	}
	return &received
}
