package kmstest

import (
	"crypto/rsa"
	"fmt"
	"strings"
	"sync"
	"time"

	"cloud.google.com/go/kms/apiv1/kmspb"
	"google.golang.org/grpc"
	"google.golang.org/grpc/keepalive"

	"github.com/sidesign/sidesign/internal/algorithm"
)

// GCPKeys is the start of a key's name; add an id, such as "payouts". The fake takes any other name too.
const GCPKeys = "projects/example/locations/europe-west1/keyRings/signing/cryptoKeys/"

const (
	gcpVersions   = "/cryptoKeyVersions/"
	gcpMaxStreams = 100 // as at Google's front ends
)

// GCP is a fake of Cloud KMS: GetCryptoKey, ListCryptoKeyVersions, GetPublicKey, AsymmetricSign and MacSign.
// It needs no environment: an http:// endpoint means no credentials.
type GCP struct {
	*Server
	grpc *grpc.Server

	state    sync.Mutex
	keys     map[string]*gcpKey
	versions map[string]*gcpVersion
}

type gcpKey struct {
	versions []*gcpVersion
	labels   map[string]string
}

type gcpVersion struct {
	name    string
	private *algorithm.PrivateKey
	spec    kmspb.CryptoKeyVersion_CryptoKeyVersionAlgorithm
	level   kmspb.ProtectionLevel
	state   kmspb.CryptoKeyVersion_CryptoKeyVersionState
}

// StartGCP starts a fake with no keys.
func StartGCP() (*GCP, error) { return StartGCPWith() }

// StartGCPWith is StartGCP with further options, such as TLS. URL starts with http:// all the same.
func StartGCPWith(options ...grpc.ServerOption) (*GCP, error) {
	server, err := listen()
	if err != nil {
		return nil, err
	}
	g := &GCP{Server: server, keys: map[string]*gcpKey{}, versions: map[string]*gcpVersion{}}
	g.grpc = grpc.NewServer(append([]grpc.ServerOption{
		grpc.MaxConcurrentStreams(gcpMaxStreams),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: 20 * time.Second}),
	}, options...)...)
	kmspb.RegisterKeyManagementServiceServer(g.grpc, &gcpService{fake: g})
	go func() { _ = g.grpc.Serve(watchedListener{server.listener, server}) }() // it ends with Close
	return g, nil
}

// Close stops the fake and cuts its connections.
func (g *GCP) Close() { g.grpc.Stop() }

var gcpSpecs = map[algorithm.KeyType]string{
	algorithm.Ed25519: "EC_SIGN_ED25519", algorithm.P256: "EC_SIGN_P256_SHA256", algorithm.P384: "EC_SIGN_P384_SHA384",
	algorithm.Secp256k1: "EC_SIGN_SECP256K1_SHA256", algorithm.HMAC: "HMAC_SHA256",
}

// AddVersion adds an enabled version to a key, which it makes if need be, and returns the version's name.
// RSA signs PKCS#1 v1.5 with SHA-256, a secret HMAC-SHA256. The service has no P-521.
func (g *GCP) AddVersion(key string, private *algorithm.PrivateKey) string {
	spec, level := gcpSpecs[private.Type()], "SOFTWARE"
	if key, ok := private.Crypto().(*rsa.PrivateKey); ok {
		spec = fmt.Sprintf("RSA_SIGN_PKCS1_%d_SHA256", key.N.BitLen())
	}
	if private.Type() == algorithm.Secp256k1 {
		level = "HSM"
	}
	return g.AddVersionAs(key, private, spec, level)
}

// AddVersionAs is AddVersion with an algorithm, such as "RSA_SIGN_RAW_PKCS1_2048", and a protection
// level, "SOFTWARE" or "HSM", of the caller's choice.
func (g *GCP) AddVersionAs(key string, private *algorithm.PrivateKey, spec, level string) string {
	g.state.Lock()
	defer g.state.Unlock()
	if g.keys[key] == nil {
		g.keys[key] = &gcpKey{labels: map[string]string{}}
	}
	version := &gcpVersion{
		name:    fmt.Sprint(key, gcpVersions, len(g.keys[key].versions)+1),
		private: private,
		spec:    kmspb.CryptoKeyVersion_CryptoKeyVersionAlgorithm(enum(kmspb.CryptoKeyVersion_CryptoKeyVersionAlgorithm_value, spec)),
		level:   kmspb.ProtectionLevel(enum(kmspb.ProtectionLevel_value, level)),
		state:   kmspb.CryptoKeyVersion_ENABLED,
	}
	g.keys[key].versions = append(g.keys[key].versions, version)
	g.versions[version.name] = version
	return version.name
}

// SetLabel sets a key's label, such as "key-id-v2". Like the service it takes no upper case, dots or slashes.
func (g *GCP) SetLabel(key, name, value string) {
	if len(name) > 63 || len(value) > 63 || strings.Trim(name+value, "abcdefghijklmnopqrstuvwxyz0123456789_-") != "" {
		panic(fmt.Sprintf("kmstest: Cloud KMS would refuse the label %s=%s", name, value))
	}
	g.state.Lock()
	defer g.state.Unlock()
	g.keys[key].labels[name] = value
}

// SetState sets a version's state, such as "ENABLED", "DISABLED" or "DESTROY_SCHEDULED".
func (g *GCP) SetState(version, state string) {
	g.state.Lock()
	defer g.state.Unlock()
	g.versions[version].state = kmspb.CryptoKeyVersion_CryptoKeyVersionState(enum(kmspb.CryptoKeyVersion_CryptoKeyVersionState_value, state))
}

func enum(values map[string]int32, name string) int32 {
	value, ok := values[name]
	if !ok {
		panic(fmt.Sprintf("kmstest: Cloud KMS has no %q", name))
	}
	return value
}
