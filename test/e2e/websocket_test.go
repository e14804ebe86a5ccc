package e2e

import (
	"bufio"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"golang.org/x/net/websocket"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/provider"
	"github.com/sidesign/sidesign/test/internal/rig"
)

const upgrade = "Connection: keep-alive, Upgrade\r\nUpgrade: websocket\r\nSec-WebSocket-Version: 13\r\nSec-WebSocket-Key: dGhlIHNhbXBsZSBub25jZQ==\r\n"

func (a app) wire(t *testing.T) wire {
	conn := keytest.Must(net.Dial("unix", a.socket))
	t.Cleanup(func() { _ = conn.Close() })
	return wire{conn, bufio.NewReader(conn)}
}

func (a app) openWebSocket(t *testing.T) *websocket.Conn {
	t.Helper()
	socket, err := websocket.NewClient(keytest.Must(websocket.NewConfig("ws://agent/stream?a=%2f", "http://agent")), a.wire(t).Conn)
	if err != nil {
		t.Fatal(err)
	}
	wantEcho(t, socket, "hello")
	return socket
}

func wantEcho(t *testing.T, socket *websocket.Conn, text string) {
	t.Helper()
	var got string
	rig.Check(websocket.Message.Send(socket, text))
	if err := websocket.Message.Receive(socket, &got); err != nil || got != text {
		t.Fatalf("%d bytes came back for %d: %v", len(got), len(text), err)
	}
}

func wantClosed(t *testing.T, site *rig.Site, socket *websocket.Conn, cause string) {
	t.Helper()
	rig.Until("it is closed because "+cause, func() bool { return strings.Contains(fmt.Sprint(auditedAs(site, "websocket")), cause) })
	if n, err := socket.Read(make([]byte, 1)); err == nil {
		t.Errorf("it is still open, and gave %d bytes", n)
	}
}

// echoFor serves WebSockets whose handshakes bear the profile's signature.
func echoFor(t *testing.T, a *app, authority *rig.Authority) *httptest.Server {
	server := httptest.NewUnstartedServer(websocket.Server{
		Handshake: func(_ *websocket.Config, r *http.Request) error {
			_, err := a.Verify(provider.Request{Method: r.Method, URL: "https://" + r.Host + r.RequestURI, Header: r.Header})
			return err
		},
		Handler: func(socket *websocket.Conn) {
			for text := ""; websocket.Message.Receive(socket, &text) == nil && text != "bye"; {
				_ = websocket.Message.Send(socket, text)
			}
		},
	})
	server.TLS = authority.ServerTLS()
	server.StartTLS()
	t.Cleanup(server.Close)
	return server
}

func TestAWebSocketLastsAsLongAsItWouldBeAdmitted(t *testing.T) {
	t.Parallel()
	authority, site, kms := rig.NewAuthority(), newSite(t), closing(t, rig.NewGCP())
	var a app
	a = addApp(t, site, "p", strings.Replace(echoFor(t, &a, authority).URL, "https", "wss", 1))
	key := a.AddClientKey(tlsP256, closing(t, rig.NewAWS()), authority)
	key.Key["refresh"] = "100ms"
	site.AddProfile("other", straitsX, kms, nil)
	site.Serve()
	socket := a.openWebSocket(t)
	wantEcho(t, socket, strings.Repeat("large ", 100_000))

	// The other profile's key closes only when nothing holds the old config.
	delete(site.Profiles, "other")
	site.Configure(site.Config)
	rig.Until("the old config has let go of its keys", func() bool {
		_, open := kms.Connections()
		return open == 0
	})
	wantEcho(t, socket, "after a reload")

	key.RetireLatest()
	wantClosed(t, site, socket, "client key that opened it")
	key.Certify()
	key.Install()
	site.Configure(site.Config)
	rig.Until("the new version is in use", func() bool { return site.Metric("sidesign_profile_usable") == 1 })

	socket = a.openWebSocket(t)
	a.Fields["allow"] = rig.Fields{"methods": []string{"POST"}}
	site.Configure(site.Config)
	wantClosed(t, site, socket, "policy no longer admits it")
}

func TestAWebSocketIsNoWayRoundTheRules(t *testing.T) {
	t.Parallel()
	authority, site := rig.NewAuthority(), newSite(t)
	var a app
	a = addApp(t, site, "p", echoFor(t, &a, authority).URL)
	a.AddClientKey(tlsP256, files(t), authority)
	site.Serve()
	setRules := func(rules ...rig.Fields) {
		a.Fields["allow"] = rig.Fields{"rules": rules}
		site.Configure(site.Config)
		site.Reload()
	}
	reads := rig.Fields{"methods": []string{"GET"}}
	payouts := rig.Fields{"methods": []string{"POST"}, "body": rig.Fields{"/amount": rig.Fields{"max": "5"}}}
	for closed, stricter := range [][]rig.Fields{{{"methods": []string{"POST"}}}, {reads, payouts}} {
		setRules(reads)
		socket := a.openWebSocket(t)
		setRules(stricter...)
		rig.Until("it is closed", func() bool { return len(auditedAs(site, "websocket")) > closed })
		wantClosed(t, site, socket, "policy no longer admits it")
	}
	a.wire(t).send("GET /", "Host: agent\r\n"+upgrade+"\r\n").want(t, api.Forbidden, "a profile of its own")
}

func TestWebSocketsAreCountedLimitedAndEnded(t *testing.T) {
	t.Parallel()
	authority, site := rig.NewAuthority(), newSite(t)
	var a app
	a = addApp(t, site, "p", echoFor(t, &a, authority).URL)
	a.AddClientKey(tlsP256, files(t), authority)
	site.Config["limits"] = rig.Fields{"connections": 16}
	site.Serve()
	first, second := a.openWebSocket(t), a.openWebSocket(t)
	a.wire(t).send("GET /", "Host: agent\r\n"+upgrade+"\r\n").want(t, api.Overloaded, "2 WebSockets")
	if open, answered := site.Metric("sidesign_websockets_open"), site.Metric(`sidesign_upstream_requests_total{outcome="answered",profile="p",status="101"}`); open != 2 || answered != 2 {
		t.Errorf("%v are open, and %v were answered", open, answered)
	}
	rig.Check(websocket.Message.Send(first, "bye"))
	wantClosed(t, site, first, "the provider closed it")
	rig.Check(a.openWebSocket(t).Close())
	rig.Until("one is left", func() bool { return site.Metric("sidesign_websockets_open") == 1 })
	site.Stop()
	wantClosed(t, site, second, "the agent is stopping")
}

func TestOnlyAWebSocketIsPassedThrough(t *testing.T) {
	t.Parallel()
	upstream := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		protocol := r.URL.Query().Get("switch")
		if protocol == "" {
			fmt.Fprintf(w, "upgrade=%s", r.Header.Get("Upgrade"))
			return
		}
		conn, buffered, _ := http.NewResponseController(w).Hijack()
		defer conn.Close()
		fmt.Fprintf(conn, "HTTP/1.1 101 OK\r\nConnection: Upgrade\r\nUpgrade: %s\r\n\r\nfirst ", protocol)
		_, _ = io.Copy(conn, buffered)
	}))
	defer upstream.Close()
	site := newSite(t)
	a := addApp(t, site, "p", upstream.URL)
	site.Serve()
	const host, h2c = "Host: agent\r\n", "Connection: Upgrade\r\nUpgrade: h2c\r\n"
	for rest, want := range map[string]string{upgrade: "upgrade=websocket", h2c: "upgrade="} {
		if got := a.wire(t).send("GET /", host+rest+"\r\n"); got.status != http.StatusOK || got.body != want {
			t.Errorf("got %+v, want %q", got, want)
		}
	}
	for _, c := range [][2]string{{"h2c", h2c}, {"h2c", upgrade}, {"websocket", ""}} {
		a.wire(t).send("GET /?switch="+c[0], host+c[1]+"\r\n").want(t, api.UpstreamFailed, "not asked for")
	}
	a.wire(t).send("GET /", host+upgrade+"Content-Length: 1\r\n\r\nx").want(t, api.InvalidRequest, "cannot have a body")

	// Bytes that come in one packet with either side's handshake must not be lost.
	conn := a.wire(t)
	got := conn.send("GET /?switch=websocket", host+upgrade+"\r\nearly")
	rig.Check(conn.Conn.(*net.UnixConn).CloseWrite())
	if rest := string(keytest.Must(io.ReadAll(conn.answers))); got.status != http.StatusSwitchingProtocols || rest != "first early" {
		t.Errorf("got %+v, then %q", got, rest)
	}
}
