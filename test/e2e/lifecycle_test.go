package e2e

import (
	"fmt"
	"io"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/internal/testrig/kmstest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

func TestAThousandReloadsFailNothingAndLeakNothing(t *testing.T) {
	t.Parallel()
	wantCleanReloads(t, newSiteOf(t, plainBinary), 1000)
}

func TestReloadsDoNotRaceWithRequests(t *testing.T) {
	t.Parallel()
	wantCleanReloads(t, newSite(t), 100)
}

func wantCleanReloads(t *testing.T, site *rig.Site, count int) {
	onToken := site.AddProfile("token", straitsX, closing(t, rig.NewToken()), nil)
	onAWS := site.AddProfile("aws", straitsX, closing(t, rig.NewAWS()), nil)
	onGCP := site.AddProfile("gcp", straitsX, closing(t, rig.NewGCP()), nil)
	profiles := []*rig.Profile{onToken, onAWS, onGCP}
	site.Serve()
	// Each profile has about one request to a reload, however busy the machine is.
	var lastReload atomic.Int64
	reloadUnderTraffic := func(times int) {
		for _, p := range profiles {
			defer startTraffic(t, p, 1, func() time.Duration { return time.Duration(lastReload.Load()) }).stop()
		}
		for n := range times {
			// Other settings make it another key, to be opened while the old one is closed.
			profiles[n%3].Key["refresh"] = fmt.Sprintf("%ds", 1000+n)
			onAWS.Fields["proxy"], onAWS.Fields["base_url"] = fmt.Sprintf("unix:proxy-%d.sock", n%2), "https://api.example.com"
			site.Configure(site.Config)
			start := time.Now()
			site.Reload()
			lastReload.Store(int64(time.Since(start)))
		}
	}
	reloadUnderTraffic(10)
	goroutines, descriptors := site.Metric("go_goroutines"), site.Metric("process_open_fds")
	reloadUnderTraffic(count)
	if failed := site.Metric(`sidesign_reloads_total{outcome="failed"}`); failed > 0 {
		t.Errorf("%v reloads failed", failed)
	}
	rig.Until("the old generations are gone", func() bool {
		return site.Metric("go_goroutines") <= goroutines+20 && site.Metric("process_open_fds") <= descriptors+20
	})
}

// holdPayment returns once a request of p's hangs in the KMS. finish lets it go, and returns how it ended.
func holdPayment(t *testing.T, p *rig.Profile, kms *kmstest.Server, signOp string) (finish func() error) {
	lift, answered := kms.Inject(kmstest.Rule{Fault: kmstest.Hang, Op: signOp}), make(chan error, 1)
	go func() { _, err := p.Pay(t.Context(), nil); answered <- err }()
	rig.Until("the request is under way", func() bool { return kms.Calls(signOp) > 0 })
	return func() error { lift(); return <-answered }
}

func TestADroppedKeyIsClosedAfterItsLastRequest(t *testing.T) {
	t.Parallel()
	gcp, site := closing(t, rig.NewGCP()), newSite(t)
	dropped, kept := site.AddProfile("dropped", straitsX, gcp, nil), site.AddProfile("kept", straitsX, files(t), nil)
	site.Serve()
	finish := holdPayment(t, dropped, gcp.Server, "AsymmetricSign")
	delete(site.Profiles, "dropped")
	delete(site.Keys, "dropped")
	site.Configure(site.Config)
	site.Reload()
	mustPay(t, kept)
	if err := finish(); err != nil {
		t.Errorf("the request under way got %v", err)
	}
	rig.Until("the key's connections are closed", func() bool { _, open := gcp.Connections(); return open == 0 })
}

// project writes files as the kubelet does: into a new folder, to which one link is then turned.
func project(dir string, contents map[string]string) {
	link := filepath.Join(dir, "..data")
	old, _ := os.Readlink(link)
	fresh := keytest.Must(os.MkdirTemp(dir, "..files"))
	for name, text := range contents {
		rig.Replace(filepath.Join(fresh, name), []byte(text))
		_ = os.Symlink(filepath.Join("..data", name), filepath.Join(dir, name))
	}
	rig.Check(os.Symlink(fresh, link+"_tmp"))
	rig.Check(os.Rename(link+"_tmp", link))
	rig.Check(os.RemoveAll(old))
}

func TestFilesAreFollowedThroughASymlinkSwap(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	const config = "keys: {k: {uri: file:key}}\nprofiles: {p: {scheme: straitsx, key: k, key_id: %s, headers: {Api-Key: {file: secret}}}}"
	contents := map[string]string{"config.yaml": fmt.Sprintf(config, "one"), "secret": "hush-1\n", "key": string(keytest.File(keytest.New(straitsX.Key)))}
	project(site.Dir, contents)
	site.Start("/readyz")
	change := func(name, text, wantHeaders string, wantGood float64) {
		contents[name] = text
		project(site.Dir, contents)
		rig.Until("the change to "+name+" is dealt with", func() bool {
			sent := keytest.Must(site.Sign(t.Context(), "p", http.MethodGet, rig.PayoutURL, nil))
			return sent.Header.Get("X-Public-Key-Id")+" "+sent.Header.Get("Api-Key") == wantHeaders && site.Metric("sidesign_last_reload_successful") == wantGood
		})
	}
	change("secret", "hush-2\n", "one hush-2", 1)
	change("config.yaml", "profiles: [", "one hush-2", 0)
	change("config.yaml", fmt.Sprintf(config, "two"), "two hush-2", 1)
	if log := site.Log(); !strings.Contains(log, "not valid YAML") || strings.Contains(log, "hush") {
		t.Error("the log must report the bad config, and no secret")
	}
}

func TestSIGTERMDrains(t *testing.T) {
	t.Parallel()
	aws, site := closing(t, rig.NewAWS()), newSite(t)
	p := site.AddProfile("p", straitsX, aws, nil)
	site.Serve()
	finish := holdPayment(t, p, aws.Server, "Sign")
	site.Signal(syscall.SIGTERM)
	rig.Until("the socket is gone", func() bool { _, err := os.Stat(site.Socket); return err != nil })
	if err := finish(); err != nil || site.Wait() != 0 {
		t.Errorf("the request under way got %v", err)
	}
}

func TestALiveSocketIsKeptAndAStaleOneCleared(t *testing.T) {
	t.Parallel()
	site := newSite(t)
	p := site.AddProfile("p", straitsX, files(t), nil)
	site.Serve()
	if out, err := site.Command("serve").CombinedOutput(); err == nil || !strings.Contains(string(out), "in use") {
		t.Errorf("a second agent: %v\n%s", err, out)
	}
	mustPay(t, p)
	site.Signal(syscall.SIGKILL)
	site.Wait()
	site.Start("/readyz")
	mustPay(t, p)
}

// freeAddress leaves its port in TIME_WAIT: an agent can listen there, but no other test is handed it meanwhile.
func freeAddress() string {
	listener := keytest.Must(net.Listen("tcp", "127.0.0.1:0"))
	defer listener.Close()
	defer keytest.Must(net.Dial("tcp", listener.Addr().String())).Close()
	rig.Check(keytest.Must(listener.Accept()).Close())
	return listener.Addr().String()
}

func TestTheAdminPortNeverSigns(t *testing.T) {
	t.Parallel()
	site, address := newSite(t), freeAddress()
	p := site.AddProfile("p", straitsX, files(t), nil)
	site.Serve()
	mustPay(t, p)
	site.Config["admin"] = address
	site.Configure(site.Config)
	site.Reload()
	for route, want := range map[string]string{
		"GET /healthz": `"ok"`, "GET /readyz": `"ok"`, "GET /metrics": `sidesign_requests_total{operation="sign",outcome="ok",profile="p"} 1`,
		"POST /v1/sign": "not_found", "POST /v1/verify": "not_found", "GET /v1/profiles/p": "not_found", "POST /metrics": "method_not_allowed",
	} {
		method, path, _ := strings.Cut(route, " ")
		answer, err := http.DefaultClient.Do(keytest.Must(http.NewRequest(method, "http://"+address+path, nil)))
		if err != nil {
			t.Fatal(err)
		}
		if body := string(keytest.Must(io.ReadAll(answer.Body))); answer.Body.Close() != nil || !strings.Contains(body, want) {
			t.Errorf("%s: %.200s", route, body)
		}
	}
}

func TestCallersAreKnownByUID(t *testing.T) {
	t.Parallel()
	if os.Getuid() != 0 {
		t.Skip("only root can start processes as other users")
	}
	site := newSite(t)
	site.AddProfile("payouts", straitsX, files(t), rig.Fields{"allow": rig.Fields{"uids": []int{2001}}})
	site.Serve()
	rig.Check(os.Chmod(site.Dir, 0o711))
	for _, c := range []struct {
		uid        uint32
		groups     []uint32
		sign, keys string
	}{
		{2001, []uint32{0}, "X-SIGNATURE", "payouts"},
		{2002, []uint32{0}, "uid 2002 is not in allow.uids", "FINGERPRINT"},
		{0, nil, "uid 0 is not in allow.uids", "FINGERPRINT"},
		{2001, nil, "permission denied", "permission denied"},
	} {
		as := func(args ...string) string {
			command := site.Command(args...)
			command.Env = append(command.Env, "SIDESIGN_CONFIG=")
			command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: c.uid, Gid: c.uid, Groups: c.groups}}
			out, _ := command.CombinedOutput()
			return string(out)
		}
		sign, keys := as("sign", "-p", "payouts", rig.PayoutURL), as("keys")
		if !strings.Contains(sign, c.sign) || !strings.Contains(keys, c.keys) || strings.Contains(keys, "payouts") != (c.keys == "payouts") {
			t.Errorf("uid %d in groups %v:\n%s\n%s", c.uid, c.groups, sign, keys)
		}
	}
	if !strings.Contains(site.Log(), `"caller_uid":2002`) {
		t.Error("the refused caller is not in the audit log")
	}
}
