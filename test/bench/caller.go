package main

import (
	"bufio"
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

const (
	kilobyte            = 1024
	emptyServerVariable = "SIDESIGN_BENCH_EMPTY_SERVER"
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

// An emptyServer is another process, as the agent is. It reads each request and answers 200.
type emptyServer struct {
	address string
	client  *http.Client
	stop    func()
}

func startEmptyServer(network string) *emptyServer {
	dir, address := keytest.Must(os.MkdirTemp("", "empty")), "127.0.0.1:0"
	if network == "unix" {
		address = filepath.Join(dir, "s")
	}
	process := exec.Command(keytest.Must(os.Executable()))
	process.Env = []string{emptyServerVariable + "=" + network + " " + address}
	lifeline, out := keytest.Must(process.StdinPipe()), keytest.Must(process.StdoutPipe())
	rig.Check(process.Start())
	s := &emptyServer{address: strings.TrimSpace(keytest.Must(bufio.NewReader(out).ReadString('\n'))), client: rig.UnixClient(address)}
	if network == "tcp" {
		s.client = &http.Client{Transport: &http.Transport{MaxIdleConnsPerHost: 512, DisableCompression: true}}
	}
	s.stop = func() { _ = lifeline.Close(); _ = process.Wait(); _ = os.RemoveAll(dir) }
	return s
}

func (s *emptyServer) caller() work { return signing(s.client, "p", kilobyte) }

func serveEmpty(where string) {
	network, address, _ := strings.Cut(where, " ")
	listener := keytest.Must(net.Listen(network, address))
	fmt.Println(listener.Addr())
	go func() {
		_ = http.Serve(listener, http.HandlerFunc(func(_ http.ResponseWriter, r *http.Request) { _, _ = io.Copy(io.Discard, r.Body) }))
	}()
	_, _ = io.Copy(io.Discard, os.Stdin)
}
