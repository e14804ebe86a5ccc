package server

import (
	"encoding/json"
	"reflect"
	"strings"
	"testing"

	"github.com/sidesign/sidesign/agent/internal/guard"
	"github.com/sidesign/sidesign/api"
)

const start = `{"profile":"p","method":"GET","url":"/"`

var wellFormed = map[string]guard.Request{
	`,"body":null,"headers":null,"explain":false} `: {},
	`,"headers":[],"explain":true}`:                 {Explain: true},
	`,"headers":{"A":"1","b":["2","3"],"C":[]}}`:    {Header: map[string][]string{"A": {"1"}, "b": {"2", "3"}}},
	`,"headers":{":path":"/"}}`:                     {Header: map[string][]string{":path": {"/"}}},
	`,"body":"a\u0000\n\ud83d\ude00"}`:              {Body: []byte("a\x00\n😀")},
	`,"body":"é","body_base64":null}`:               {Body: []byte("é")},
	`,"body": {"a": 1.10, "a": 1e400} }`:            {Body: []byte(`{"a": 1.10, "a": 1e400}`), EchoBody: true},
	`,"body_base64":"\/\/8="}`:                      {Body: []byte{255, 255}},
	`,"body_digest":{"sha-256":"AQ=="}}`:            {Digests: map[string][]byte{"sha-256": {1}}},
}

func TestDecode(t *testing.T) {
	for rest, want := range wellFormed {
		var got guard.Request
		want.Profile, want.Method, want.URL = "p", "GET", "/"
		if err := decode([]byte(start+rest), &got); err != nil || !reflect.DeepEqual(got, want) {
			t.Errorf("%s: got %+v, %v", rest, got, err)
		}
	}
}

var malformed = map[string]string{
	``:                                        "empty",
	`[]`:                                      "must be a JSON object",
	`hush`:                                    "syntax error at byte 0",
	"\ufeff" + start + "}":                    "byte-order mark",
	start:                                     "ends too soon",
	start + `} hush`:                          "more text follows",
	start + `,}`:                              "syntax error",
	`{"profile":"p","url":"/"}`:               `"method" is missing`,
	`{"profile":["hush"]}`:                    "profile must be a string",
	start + `,"url":"hush"}`:                  `"url" twice`,
	start + `,"URL":"hush"}`:                  `unknown field "URL"`,
	start + `,"boddy":"hush"}`:                `did you mean "body"`,
	start + `,"explain":"hush"}`:              "true or false",
	start + `,"body":7}`:                      "body must be a string",
	start + `,"body":"hush\ud800"}`:           "surrogate",
	start + ",\"body\":\"hush\xff\"}":         "UTF-8",
	start + `,"body":"","body_base64":""}`:    "both given",
	start + `,"body_base64":"hush-_"}`:        "standard base64",
	start + `,"body_digest":{}}`:              "empty",
	start + `,"headers":["A: hush"]}`:         "headers must be a JSON object",
	start + `,"headers":{"A":7}}`:             `header "A" must be a string`,
	start + `,"headers":{"A":[null]}}`:        `header "A" must be a string`,
	start + `,"headers":{"A: hush":7}}`:       "not valid",
	start + `,"headers":{"A":"hush","A":""}}`: `"A" twice`,
	start + `,"headers":{"A":[` + strings.Repeat(`"",`, 100) + `""]}}`: "100 header lines",
	start + `,"body":` + strings.Repeat("[", 20000):                    "too deep",
}

func TestDecodeNamesTheFaultAndNoValue(t *testing.T) {
	for text, want := range malformed {
		if err := decode([]byte(text), new(guard.Request)); err == nil || !strings.Contains(err.Error(), want) || strings.Contains(err.Error(), "hush") {
			t.Errorf("%.80s: got %v, want %q", text, err, want)
		}
	}
}

// FuzzDecode holds what is accepted against encoding/json.
func FuzzDecode(f *testing.F) {
	for rest := range wellFormed {
		f.Add([]byte(start + rest))
	}
	for text := range malformed {
		f.Add([]byte(text[:min(len(text), 500)]))
	}
	f.Fuzz(func(t *testing.T, data []byte) {
		var got guard.Request
		if decode(data, &got) != nil {
			return
		}
		var want struct {
			api.Request
			Headers any `json:"headers"`
		}
		if err := json.Unmarshal(data, &want); err != nil {
			t.Fatalf("encoding/json refuses it: %v", err)
		}
		body := string(want.BodyBase64)
		if len(want.Body) > 0 && json.Unmarshal(want.Body, &body) != nil {
			body = string(want.Body)
		}
		if got.Profile != want.Profile || got.Method != want.Method || got.URL != want.URL || got.Explain != want.Explain || string(got.Body) != body {
			t.Errorf("got %+v, want %+v", got, want)
		}
	})
}
