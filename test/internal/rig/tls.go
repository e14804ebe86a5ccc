package rig

import (
	"crypto"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"crypto/x509/pkix"
	"encoding/pem"
	"fmt"
	"net"
	"path/filepath"
	"time"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
)

// An Authority is a bank's private CA: a root, and under it the one that issues.
type Authority struct {
	root, issuer *x509.Certificate
	key          crypto.Signer
}

// NewAuthority makes its keys.
func NewAuthority() *Authority {
	rootKey, key := keytest.New(algorithm.P256).Crypto().(crypto.Signer), keytest.New(algorithm.P256).Crypto().(crypto.Signer)
	root := certify(template("root", true), nil, rootKey.Public(), rootKey)
	return &Authority{root, certify(template("issuer", true), root, key.Public(), rootKey), key}
}

func template(name string, isCA bool) *x509.Certificate {
	made := &x509.Certificate{
		Subject: pkix.Name{CommonName: name}, NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().AddDate(1, 0, 0),
		BasicConstraintsValid: true, IsCA: isCA, KeyUsage: x509.KeyUsageDigitalSignature, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)},
	}
	if isCA {
		made.KeyUsage |= x509.KeyUsageCertSign
	}
	return made
}

func certify(wanted, parent *x509.Certificate, public crypto.PublicKey, key crypto.Signer) *x509.Certificate {
	if parent == nil {
		parent = wanted
	}
	return keytest.Must(x509.ParseCertificate(keytest.Must(x509.CreateCertificate(rand.Reader, wanted, parent, public, key))))
}

func pemOf(chain ...*x509.Certificate) (text []byte) {
	for _, link := range chain {
		text = append(text, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: link.Raw})...)
	}
	return text
}

// Root returns the root's certificate as PEM.
func (a *Authority) Root() []byte { return pemOf(a.root) }

// Issue returns, as PEM, the chain of a certificate with that common name, which is good for 127.0.0.1.
func (a *Authority) Issue(name string, key *algorithm.PrivateKey, uses ...x509.ExtKeyUsage) []byte {
	wanted := template(name, false)
	wanted.ExtKeyUsage = uses
	return pemOf(certify(wanted, a.issuer, key.Public().Crypto(), a.key), a.issuer)
}

// ServerTLS returns the settings of a server on 127.0.0.1 that demands a certificate of this authority.
func (a *Authority) ServerTLS() *tls.Config {
	settings := a.ClientTLS()
	settings.ClientCAs, settings.ClientAuth = settings.RootCAs, tls.RequireAndVerifyClientCert
	return settings
}

// ClientTLS returns the settings of a client that such a server admits, with its key in memory.
func (a *Authority) ClientTLS() *tls.Config {
	key, roots := keytest.New(algorithm.P256), x509.NewCertPool()
	roots.AddCert(a.root)
	return &tls.Config{Certificates: []tls.Certificate{keytest.Must(tls.X509KeyPair(a.Issue("bank", key), keytest.File(key)))}, RootCAs: roots}
}

// Trust makes the profile's proxy trust the authority, and returns its upstream settings.
func (p *Profile) Trust(authority *Authority) Fields {
	path := filepath.Join(p.site.Dir, p.Name+"-ca.pem")
	Replace(path, authority.Root())
	upstream, ok := p.Fields["upstream"].(Fields)
	if !ok {
		upstream = Fields{}
	}
	upstream["ca"], p.Fields["upstream"] = path, upstream
	return upstream
}

// A ClientKey is a profile's key for mutual TLS. The common name of its Nth version is client-N.
type ClientKey struct {
	Name         string
	Key          Fields
	Latest       *algorithm.PrivateKey
	Certificates []string
	RetireLatest func()

	profile   *Profile
	algorithm algorithm.Algorithm
	store     Store
	authority *Authority
}

// AddClientKey sets up mutual TLS for a profile, with a new key in store.
func (p *Profile) AddClientKey(alg algorithm.Algorithm, store Store, authority *Authority) *ClientKey {
	c := &ClientKey{Name: p.Name + "-tls", Key: Fields{}, profile: p, algorithm: alg, store: store, authority: authority}
	c.Certify()
	c.Install()
	c.Key, _ = store.Key(c.Name)
	c.Key["certificates"], p.Trust(authority)["client_key"] = c.Certificates, c.Name
	p.site.Keys[c.Name], p.site.Env = c.Key, append(p.site.Env, store.Env()...)
	return c
}

// Certify makes the next version's key, and lists its certificate in the config, which it does not write.
func (c *ClientKey) Certify() {
	number := len(c.Certificates) + 1
	path := filepath.Join(c.profile.site.Dir, fmt.Sprintf("%s-%d.pem", c.Name, number))
	c.Latest, c.Certificates = keytest.New(c.algorithm.Key), append(c.Certificates, path)
	Replace(path, c.authority.Issue(fmt.Sprint("client-", number), c.Latest))
	c.Key["certificates"] = c.Certificates
}

// Install brings the latest version into the store. It returns the step that retires the one before.
func (c *ClientKey) Install() (retireEarlier func()) {
	retireEarlier = c.RetireLatest
	_, c.RetireLatest = c.store.Add(c.Name, c.algorithm, c.Latest)
	return retireEarlier
}
