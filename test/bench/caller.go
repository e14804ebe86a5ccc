package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"sync/atomic"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

const (
	kilobyte    = 1024
	profileName = "p"
)

var references atomic.Int64

// posting sends a copy of template for each call, with a new reference in the place of the first.
func posting(client *http.Client, url string, template []byte) work {
	at := bytes.Index(template, bytes.Repeat([]byte("0"), 16))
	return func() func() {
		body := bytes.Clone(template)
		copy(body[at:], fmt.Sprintf("%016d", references.Add(1)))
		return func() {
			answer, err := client.Post(url, "application/json", bytes.NewReader(body))
			rig.Check(err)
			defer answer.Body.Close()
			if answer.StatusCode != http.StatusOK {
				panic(string(keytest.Must(io.ReadAll(answer.Body))))
			}
			keytest.Must(io.Copy(io.Discard, answer.Body))
		}
	}
}

func signing(client *http.Client, profile string, size int) work {
	return posting(client, "http://agent/v1/sign", keytest.Must(json.Marshal(api.Request{
		Profile: profile, Method: http.MethodPost, URL: rig.PayoutURL, Headers: map[string][]string{"Content-Type": {"application/json"}},
		Body: keytest.Must(json.Marshal(string(rig.JSONBody(size, 0)))),
	})))
}
