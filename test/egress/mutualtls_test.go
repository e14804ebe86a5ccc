package egress

import (
	"fmt"
	"net/http"
	"strings"
	"sync"
	"testing"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/test/internal/rig"
)

func onEachBackend(t *testing.T, test func(*testing.T, *rig.Site, rig.Store)) {
	for name, open := range map[string]func(*testing.T) rig.Store{
		"pkcs11": func(*testing.T) rig.Store { return rig.NewToken() },
		"awskms": func(*testing.T) rig.Store { return rig.NewAWS() },
		"gcpkms": func(*testing.T) rig.Store { return rig.NewGCP() },
		"file":   files,
	} {
		t.Run(name, func(t *testing.T) {
			site := newSite(t)
			store := open(t)
			defer store.Close()
			test(t, site, store)
			site.Stop()
		})
	}
}

func TestNginxTakesEachKeyOnEachBackend(t *testing.T) {
	onEachBackend(t, func(t *testing.T, site *rig.Site, store rig.Store) {
		bank, apps := startBank(t), map[*app]string{}
		for _, alg := range []algorithm.Algorithm{
			p256, {Key: algorithm.P384, Hash: algorithm.SHA384}, {Key: algorithm.P521, Hash: algorithm.SHA512},
			{Key: algorithm.Ed25519}, {Key: algorithm.RSA, Hash: algorithm.SHA256, PSS: true},
		} {
			for _, protocol := range protocols {
				if store.Offers(alg) {
					a, _ := bank.enrol(t, site, strings.ToLower(string(alg.Key))+"-"+protocol[len("TLSv1."):], protocol, alg, store)
					apps[a] = protocol
				}
			}
		}
		site.Serve()
		for a, protocol := range apps {
			for range 3 {
				if got := a.post("/pay"); got != protocol+" CN=client-1" {
					t.Errorf("%s: %s", a.Name, got)
				}
			}
		}
		if handshakes := strings.Count(site.Log(), `"@message":"handshake"`); handshakes != len(apps) {
			t.Errorf("%d profiles made %d handshakes", len(apps), handshakes)
		}
	})
}

func TestAKeyWithoutPSSHasOnlyTLS12(t *testing.T) {
	site := newSite(t)
	bank, kms, pkcs1 := startBank(t), rig.NewGCP(), algorithm.Algorithm{Key: algorithm.RSA, Hash: algorithm.SHA256}
	defer kms.Close()
	older, _ := bank.enrol(t, site, "older", "TLSv1.2", pkcs1, kms)
	newer, _ := bank.enrol(t, site, "newer", "TLSv1.3", pkcs1, kms)
	site.Serve()
	wantWords(t, older.post("/pay"), "TLSv1.2 CN=client-1")
	wantWords(t, newer.post("/pay"), unreachable, "nothing was sent", "RSA-PSS", `"retryable":false`)
}

func TestNginxSeesARotationAndNoRequestFails(t *testing.T) {
	onEachBackend(t, func(t *testing.T, site *rig.Site, store rig.Store) {
		bank, keys := startBank(t), map[*app]*rig.ClientKey{}
		for i, protocol := range protocols {
			a, key := bank.enrol(t, site, fmt.Sprint("p", i), protocol, p256, store)
			key.Key["refresh"], keys[a] = "100ms", key
		}
		site.Serve()
		var callers sync.WaitGroup
		var underWay sync.RWMutex
		defer callers.Wait()
		for a, key := range keys {
			wantWords(t, a.post("/pay"), "CN=client-1")
			for _, path := range []string{"/pay", "/close"} {
				callers.Go(func() {
					rig.Until("the new certificate is shown", func() bool {
						underWay.RLock()
						defer underWay.RUnlock()
						got := a.post(path)
						wantWords(t, got, "CN=client-")
						return !strings.HasSuffix(got, "CN=client-1")
					})
				})
			}
			key.Certify()
			site.Configure(site.Config)
			site.Reload()
			underWay.Lock() // requests from before the reload do not know the new certificate
			retireFirst := key.Install()
			underWay.Unlock()
			retireFirst()
		}
	})
}

// Unlike nginx, which answers 400, s_server refuses a certificate with an alert.
func TestOpenSSLsRefusalNamesTheCertificate(t *testing.T) {
	for _, protocol := range []string{"tls1_2", "tls1_3"} {
		t.Run(protocol, func(t *testing.T) {
			site := newSite(t)
			authority, address := rig.NewAuthority(), freeAddresses(1)[0]
			start(t, serverFolder(t, authority), address, "openssl", "s_server", "-accept", address, "-www", "-"+protocol,
				"-cert", "chain.pem", "-cert_chain", "chain.pem", "-key", "key.pem", "-CAfile", "root.pem", "-Verify", "2", "-verify_return_error")
			url := "https://" + address
			known, foreign, none := addApp(t, site, "known", url), addApp(t, site, "foreign", url), addApp(t, site, "none", url)
			known.AddClientKey(p256, files(t), authority)
			foreign.AddClientKey(p256, files(t), rig.NewAuthority())
			foreign.Trust(authority)
			none.Trust(authority)
			site.Serve()
			wantWords(t, known.send(http.MethodGet, "/", ""), "Subject: CN=client-1")
			wantWords(t, foreign.post("/"), unreachable, "may not accept the client certificate", `"retryable":false`)
			wantWords(t, none.post("/"), unreachable, "set upstream.client_key", `"retryable":false`)
		})
	}
}
