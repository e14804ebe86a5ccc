package egress

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"golang.org/x/net/websocket"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/provider"
	"github.com/sidesign/sidesign/test/internal/rig"
)

// freeAddresses holds each port until all are chosen, so that they differ.
func freeAddresses(count int) (addresses []string) {
	for range count {
		listener := keytest.Must(net.Listen("tcp", "127.0.0.1:0"))
		defer listener.Close()
		addresses = append(addresses, listener.Addr().String())
	}
	return addresses
}

func portOf(address string) string { return address[strings.LastIndexByte(address, ':')+1:] }

// start runs a server in dir until the test ends, and returns once it listens on address.
func start(t *testing.T, dir, address, program string, args ...string) (output func() string) {
	t.Helper()
	log := keytest.Must(os.Create(filepath.Join(dir, program+".out")))
	defer log.Close()
	output = func() string { return string(keytest.Must(os.ReadFile(log.Name()))) }
	server, exited := exec.Command(program, args...), make(chan struct{})
	server.Dir, server.Env, server.Stdout, server.Stderr = dir, []string{}, log, log
	keytest.Must(server.StdinPipe()) // some stop when their input ends
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	go func() { _ = server.Wait(); close(exited) }()
	t.Cleanup(func() {
		_ = server.Process.Kill()
		if <-exited; t.Failed() {
			t.Logf("%s ends:\n%s", program, tail(output()))
		}
	})
	rig.Until(program+" listens", func() bool {
		select {
		case <-exited:
			t.Fatalf("%s has exited", program)
		default:
		}
		conn, err := net.Dial("tcp", address)
		return err == nil && conn.Close() == nil
	})
	return output
}

func tail(text string) string { return text[max(0, len(text)-2000):] }

// serverFolder holds root.pem, and chain.pem with its key.pem.
func serverFolder(t *testing.T, authority *rig.Authority) string {
	dir, key := t.TempDir(), keytest.New(algorithm.P256)
	for name, data := range map[string][]byte{"root.pem": authority.Root(), "chain.pem": authority.Issue("bank", key), "key.pem": keytest.File(key)} {
		rig.Replace(filepath.Join(dir, name), data)
	}
	return dir
}

const nginxConfig = `
daemon off;
master_process off;
pid nginx.pid;
events {}
http {
	access_log off;
	client_body_temp_path tmp; proxy_temp_path tmp; fastcgi_temp_path tmp; uwsgi_temp_path tmp; scgi_temp_path tmp;
	ssl_certificate chain.pem;
	ssl_certificate_key key.pem;
	ssl_client_certificate root.pem;
	ssl_verify_client on;
	ssl_verify_depth 2;
	proxy_http_version 1.1;
	proxy_set_header Host $http_host;
	proxy_set_header Upgrade $http_upgrade;
	proxy_set_header Connection $http_connection;
	proxy_set_header Seen "$ssl_protocol $ssl_client_s_dn";
	%s
}`

const nginxServer = `
	server {
		listen %s ssl;
		ssl_protocols %s;
		location / { proxy_pass %[3]s; }
		location /close { proxy_pass %[3]s; keepalive_timeout 0; }
	}`

var protocols = []string{"TLSv1.2", "TLSv1.3"}

// A bank is nginx, which demands a client certificate, before a server that checks each signature
// and answers with what nginx saw: "TLSv1.3 CN=client-1". No URL may come to it twice.
type bank struct {
	*rig.Authority
	addresses map[string]string // by protocol
	customers sync.Map          // by profile name
}

func startBank(t *testing.T) *bank {
	b, seen := &bank{Authority: rig.NewAuthority(), addresses: map[string]string{}}, new(sync.Map)
	behind := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		customer, _ := b.customers.Load(r.URL.Query().Get("profile"))
		_, err := customer.(*rig.Profile).Verify(provider.Request{
			Method: r.Method, URL: "https://" + r.Host + r.RequestURI, Header: r.Header, Body: keytest.Must(io.ReadAll(r.Body)),
		})
		if _, repeated := seen.LoadOrStore(r.RequestURI, true); err != nil || repeated || r.Header["Proxy-Authorization"] != nil {
			t.Errorf("%s: signature: %v; sent twice: %t; headers: %v", r.RequestURI, err, repeated, r.Header)
		}
		if r.Header["Upgrade"] != nil {
			websocket.Handler(func(socket *websocket.Conn) { _, _ = io.Copy(socket, socket) }).ServeHTTP(w, r)
			return
		}
		_, _ = io.WriteString(w, r.Header.Get("Seen"))
	}))
	t.Cleanup(behind.Close)
	dir, addresses, servers := serverFolder(t, b.Authority), freeAddresses(len(protocols)), ""
	for i, protocol := range protocols {
		b.addresses[protocol] = addresses[i]
		servers += fmt.Sprintf(nginxServer, addresses[i], protocol, behind.URL)
	}
	rig.Replace(filepath.Join(dir, "nginx.conf"), fmt.Appendf(nil, nginxConfig, servers))
	start(t, dir, addresses[len(addresses)-1], "nginx", "-p", dir, "-c", "nginx.conf", "-e", "stderr")
	return b
}

// enrol adds a profile that the bank knows, with a client key in store.
func (b *bank) enrol(t *testing.T, site *rig.Site, name, protocol string, alg algorithm.Algorithm, store rig.Store) (*app, *rig.ClientKey) {
	a := addApp(t, site, name, "https://"+b.addresses[protocol])
	b.customers.Store(name, a.Profile)
	return a, a.AddClientKey(alg, store, b.Authority)
}
