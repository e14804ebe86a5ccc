package egress

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"golang.org/x/net/websocket"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

var p256 = algorithm.Algorithm{Key: algorithm.P256, Hash: algorithm.SHA256}

func newSite(t *testing.T) *rig.Site {
	binary := os.Getenv("SIDESIGN_TEST_EGRESS")
	if binary == "" {
		t.Skip("it needs other servers; use test/egress/run")
	}
	site := rig.NewSite(binary)
	t.Cleanup(func() {
		if log, err := os.ReadFile(site.LogPath()); err == nil && t.Failed() {
			t.Logf("the agent's log ends:\n%s", tail(string(log)))
		}
		site.Close()
	})
	return site
}

func files(t *testing.T) rig.Store { return &rig.Files{Dir: t.TempDir()} }

// An app talks to one profile's proxy.
type app struct {
	*rig.Profile
	socket string
	client *http.Client
	sent   atomic.Int64
}

func addApp(t *testing.T, site *rig.Site, name, baseURL string) *app {
	socket := filepath.Join(site.Dir, name+".sock")
	p := site.AddProfile(name, rig.UsualSuite("straitsx"), files(t), rig.Fields{"base_url": baseURL, "proxy": "unix:" + socket})
	return &app{Profile: p, socket: socket, client: rig.UnixClient(socket)}
}

// target is a new one each time.
func (a *app) target(path string) string {
	return fmt.Sprintf("agent%s?profile=%s&n=%d", path, a.Name, a.sent.Add(1))
}

// post returns the answer's body. The headers are names and values in turn.
func (a *app) post(path string, headers ...string) string {
	return a.send(http.MethodPost, path, `{"amount": 1}`, headers...)
}

func (a *app) send(method, path, body string, headers ...string) string {
	request := keytest.Must(http.NewRequest(method, "http://"+a.target(path), strings.NewReader(body)))
	request.Header.Set("Content-Type", "application/json")
	for i := 0; i < len(headers); i += 2 {
		request.Header.Set(headers[i], headers[i+1])
	}
	answer, err := a.client.Do(request)
	rig.Check(err)
	defer answer.Body.Close()
	return string(keytest.Must(io.ReadAll(answer.Body)))
}

func (a *app) wantEcho(t *testing.T) {
	t.Helper()
	conn := keytest.Must(net.Dial("unix", a.socket))
	defer conn.Close()
	socket, err := websocket.NewClient(keytest.Must(websocket.NewConfig("ws://"+a.target("/stream"), "http://agent")), conn)
	if err != nil {
		t.Fatal(err)
	}
	var got string
	rig.Check(websocket.Message.Send(socket, "hello"))
	if err := websocket.Message.Receive(socket, &got); got != "hello" {
		t.Errorf("the WebSocket gave %q: %v", got, err)
	}
}

func wantWords(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("want %q in: %s", word, text)
		}
	}
}

const unreachable = string(api.UpstreamUnreachable)
