package main

import (
	"fmt"
	"os"
	"path/filepath"
	"time"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/kmstest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

const cloudDelay = 10 * time.Millisecond

func withSHA256(provider string, key algorithm.KeyType) rig.Suite {
	return rig.Suite{Provider: provider, Algorithm: algorithm.Algorithm{Key: key, Hash: algorithm.SHA256}}
}

var (
	bloxP256 = withSHA256("blox", algorithm.P256)
	suites   = []rig.Suite{
		rig.UsualSuite("blox"), bloxP256, withSHA256("blox", algorithm.Secp256k1), rig.UsualSuite("offblocks"), rig.UsualSuite("straitsx"),
		rig.UsualSuite("fintecture"), withSHA256("boxo", algorithm.RSA), withSHA256("boxo", algorithm.P256), withSHA256("boxo", algorithm.HMAC),
	}
)

// guarded turns the whole policy on, with limits that are never met.
func guarded(origin string) rig.Fields {
	return rig.Fields{
		"allow": rig.Fields{"uids": []int{os.Getuid()}, "methods": []string{"POST"}, "urls": []string{origin + "/v1/"}},
		"rate":  rig.Fields{"per_second": 1_000_000},
	}
}

// serving starts an agent with the one profile "p".
func serving(suite rig.Suite, store rig.Store) (*rig.Site, *rig.Profile) {
	site := rig.NewSite(*binary)
	if store == nil {
		store = &rig.Files{Dir: site.Dir}
	}
	p := site.AddProfile("p", suite, store, guarded("https://api.example.com"))
	p.Key["refresh"] = "1h" // so that any look-up that is counted is a request's
	site.Serve()
	return site, p
}

func localBackends(empty *emptyServer) {
	for _, suite := range suites {
		if wanted("SoftHSM", suite.String()) {
			token := rig.NewToken()
			site, p := serving(suite, token)
			sign, finalize := onToken(token, p)
			compare("SoftHSM", suite.String(), signing(site.HTTP, "p", kilobyte), floor(p, sign, empty.caller()))
			finalize()
			site.Close()
			token.Close()
		}
	}
	for _, suite := range suites {
		if wanted("File", suite.String()) {
			site, p := serving(suite, nil)
			compare("File", suite.String(), signing(site.HTTP, "p", kilobyte), floor(p, inMemory(p), empty.caller()))
			site.Close()
		}
	}
}

// proxy's floor has one more round trip, to a provider on loopback.
func proxy(empty *emptyServer) {
	const section = "Proxy on SoftHSM"
	if !wanted(section, bloxP256.String()) {
		return
	}
	upstream, token, site := startEmptyServer("tcp"), rig.NewToken(), rig.NewSite(*binary)
	defer upstream.stop()
	defer token.Close()
	defer site.Close()
	origin, socket, body := "http://"+upstream.address, filepath.Join(site.Dir, "proxy.sock"), rig.JSONBody(kilobyte, 0)
	p := site.AddProfile("p", bloxP256, token, guarded(origin))
	p.Fields["base_url"], p.Fields["proxy"] = origin, "unix:"+socket
	site.Serve()
	sign, finalize := onToken(token, p)
	defer finalize()
	compare(section, bloxP256.String(), posting(rig.UnixClient(socket), "http://agent/v1/pay", body), floor(p, sign, empty.caller(), posting(upstream.client, origin, body)))
}

func clouds(empty *emptyServer) {
	const section = "Cloud fake at 10 ms"
	aws, gcp := rig.NewAWS(), rig.NewGCP()
	defer aws.Close()
	defer gcp.Close()
	var remarks string
	for _, cloud := range []struct {
		name, operation string
		store           rig.Store
		server          *kmstest.Server
		direct          func(*rig.Profile) direct
	}{
		{"AWS", "Sign", aws, aws.Server, func(p *rig.Profile) direct { return onAWS(aws, p) }},
		{"GCP", "AsymmetricSign", gcp, gcp.Server, func(p *rig.Profile) direct { return onGCP(gcp, p) }},
	} {
		if !wanted(section, cloud.name) {
			continue
		}
		cloud.server.SetDelay(cloudDelay)
		site, p := serving(bloxP256, cloud.store)
		agent, sign := signing(site.HTTP, "p", kilobyte), cloud.direct(p)
		compare(section, cloud.name+" "+bloxP256.String(), agent, floor(p, sign, empty.caller()))
		sides := inTurn(256, agent, func() func() { return func() { sign(make([]byte, 32)) } })
		connections, _ := cloud.server.Connections()
		lookUps := cloud.server.Calls() - cloud.server.Calls(cloud.operation)
		warm := inTurn(16, agent)[0]
		connectionsAfter, _ := cloud.server.Connections()
		remarks += fmt.Sprintf("\n%s: 256 callers get %.0f/s, and the SDK alone, with no check or socket, %.0f/s: %.2f. %d warm requests made %d connections and %d look-ups.",
			cloud.name, sides[0].perSecond(), sides[1].perSecond(), sides[0].perSecond()/sides[1].perSecond(),
			len(warm.calls), connectionsAfter-connections, cloud.server.Calls()-cloud.server.Calls(cloud.operation)-lookUps)
		site.Close()
	}
	if remarks != "" {
		fmt.Println(remarks)
	}
}
