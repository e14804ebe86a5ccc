// Command go sends each request that it reads, one JSON line each, through the Go client.
package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"log"
	"net/http"
	"os"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/client"
)

type order struct {
	Profile, Method, URL string
	Headers              map[string]string
	Body                 []byte
	Stream, Dry          bool
}

func dryRun(o order) (any, error) {
	headers := http.Header{}
	for name, value := range o.Headers {
		headers.Set(name, value)
	}
	signed, err := new(client.Client).Sign(context.Background(),
		&api.Request{Profile: o.Profile, Method: o.Method, URL: o.URL, Headers: headers, BodyBase64: o.Body, DryRun: true})
	if err != nil {
		return nil, err
	}
	return []any{signed.Verdict.Allowed, signed.Verdict.Rule, len(signed.Headers)}, nil
}

func send(o order) (any, error) {
	if o.Dry {
		return dryRun(o)
	}
	var body io.Reader = bytes.NewReader(o.Body)
	if o.Stream {
		body = io.MultiReader(body)
	}
	request, err := http.NewRequest(o.Method, o.URL, body)
	if err != nil {
		return 0, err
	}
	for name, value := range o.Headers {
		request.Header.Set(name, value)
	}
	if host := o.Headers["Host"]; host != "" {
		request.Host = host
	}
	response, err := (&http.Client{Transport: &client.Transport{Profile: o.Profile}}).Do(request)
	if err != nil {
		return 0, err
	}
	defer response.Body.Close()
	_, err = io.Copy(io.Discard, response.Body)
	return response.StatusCode, err
}

func main() {
	for in := json.NewDecoder(os.Stdin); in.More(); {
		var o order
		if err := in.Decode(&o); err != nil {
			log.Fatal(err)
		}
		outcome, err := send(o)
		switch refusal, refused := errors.AsType[*api.Error](err); {
		case refused:
			outcome = refusal.Code
		case errors.Is(err, client.ErrUnreachable):
			outcome = "unreachable"
		case err != nil:
			log.Print(err)
			outcome = "failed"
		}
		if err := json.NewEncoder(os.Stdout).Encode(outcome); err != nil {
			log.Fatal(err)
		}
	}
}
