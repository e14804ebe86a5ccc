package gcpkms

import (
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"os"
	"strings"
	"sync"
	"testing"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/backends/backendtest"
	"github.com/sidesign/sidesign/backends/internal/cloud/cloudtest"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/kmstest"
)

const payouts = kmstest.GCPKeys + "payouts"

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func start(t testing.TB) *kmstest.GCP {
	fake := must(kmstest.StartGCP())
	t.Cleanup(fake.Close)
	return fake
}

func open(t *testing.T, fake *kmstest.GCP, uri string) backends.Key {
	key := must(Open(uri, backends.Options{Endpoint: fake.URL}))
	t.Cleanup(func() { key.Close() })
	return key
}

func add(fake *kmstest.GCP, keyType algorithm.KeyType) string {
	return fake.AddVersion(payouts, must(algorithm.Generate(keyType)))
}

// sign signs with the first algorithm that the version has.
func sign(t *testing.T, v backends.Version) error {
	alg := v.Signer.(*version).Algorithms[0]
	_, err := v.Signer.Sign(t.Context(), alg, alg.Input([]byte("base")))
	return err
}

func wantError(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v\nwant %q, with %q", err, kind, text)
	}
}

func named(keyType algorithm.KeyType, names string) (algorithms []algorithm.Algorithm) {
	for _, alg := range algorithm.For(keyType) {
		if strings.Contains(" "+names+" ", " "+alg.String()+" ") {
			algorithms = append(algorithms, alg)
		}
	}
	return algorithms
}

func rsaKey(bits int) func() *algorithm.PrivateKey {
	return sync.OnceValue(func() *algorithm.PrivateKey {
		return must(algorithm.NewPrivateKey(must(rsa.GenerateKey(rand.Reader, bits))))
	})
}

func newKey(keyType algorithm.KeyType) func() *algorithm.PrivateKey {
	return func() *algorithm.PrivateKey { return must(algorithm.Generate(keyType)) }
}

var rsa2048, rsa3072, rsa4096 = rsaKey(2048), rsaKey(3072), rsaKey(4096)

const everyPKCS1 = "rsa-v1_5-md5 rsa-v1_5-sha1 rsa-v1_5-sha224 rsa-v1_5-sha256 rsa-v1_5-sha384 rsa-v1_5-sha512"

var specCases = []struct {
	spec, level string
	private     func() *algorithm.PrivateKey
	signs       string
	maxInput    int
}{
	{"EC_SIGN_ED25519", "SOFTWARE", newKey(algorithm.Ed25519), "ed25519", 65536},
	{"EC_SIGN_P256_SHA256", "HSM", newKey(algorithm.P256), "ecdsa-p256-sha256", 0},
	{"EC_SIGN_P384_SHA384", "HSM", newKey(algorithm.P384), "ecdsa-p384-sha384", 0},
	{"EC_SIGN_SECP256K1_SHA256", "HSM", newKey(algorithm.Secp256k1), "ecdsa-secp256k1-sha256 ecdsa-secp256k1-keccak256 ecdsa-secp256k1-eip191", 0},
	{"RSA_SIGN_PKCS1_2048_SHA256", "HSM", rsa2048, "rsa-v1_5-sha256", 0},
	{"RSA_SIGN_PKCS1_3072_SHA256", "HSM", rsa3072, "rsa-v1_5-sha256", 0},
	{"RSA_SIGN_PKCS1_4096_SHA256", "HSM", rsa4096, "rsa-v1_5-sha256", 0},
	{"RSA_SIGN_PKCS1_4096_SHA512", "HSM", rsa4096, "rsa-v1_5-sha512", 0},
	{"RSA_SIGN_PSS_2048_SHA256", "HSM", rsa2048, "rsa-pss-sha256", 0},
	{"RSA_SIGN_PSS_3072_SHA256", "HSM", rsa3072, "rsa-pss-sha256", 0},
	{"RSA_SIGN_PSS_4096_SHA256", "HSM", rsa4096, "rsa-pss-sha256", 0},
	{"RSA_SIGN_PSS_4096_SHA512", "HSM", rsa4096, "rsa-pss-sha512", 0},
	{"RSA_SIGN_RAW_PKCS1_2048", "HSM", rsa2048, everyPKCS1, 0},
	{"RSA_SIGN_RAW_PKCS1_3072", "HSM", rsa3072, everyPKCS1, 0},
	{"RSA_SIGN_RAW_PKCS1_4096", "HSM", rsa4096, everyPKCS1, 0},
	{"HMAC_SHA1", "SOFTWARE", newKey(algorithm.HMAC), "hmac-sha1", 65536},
	{"HMAC_SHA224", "SOFTWARE", newKey(algorithm.HMAC), "hmac-sha224", 65536},
	{"HMAC_SHA256", "SOFTWARE", newKey(algorithm.HMAC), "hmac-sha256", 65536},
	{"HMAC_SHA256", "HSM", newKey(algorithm.HMAC), "hmac-sha256", 16384},
	{"HMAC_SHA384", "SOFTWARE", newKey(algorithm.HMAC), "hmac-sha384", 65536},
	{"HMAC_SHA512", "SOFTWARE", newKey(algorithm.HMAC), "hmac-sha512", 65536},
}

// Each key has only the rights that the manual asks for.
func TestContract(t *testing.T) {
	for _, c := range specCases {
		for _, mode := range []string{"followed", "pinned"} {
			t.Run(c.spec+"/"+c.level+"/"+mode, func(t *testing.T) {
				fake, private, uri := start(t), c.private(), payouts
				name := fake.AddVersionAs(payouts, private, c.spec, c.level)
				fake.Inject(kmstest.Rule{Fault: kmstest.Deny, Op: "GetCryptoKey"})
				if private.Type() == algorithm.HMAC {
					fake.Inject(kmstest.Rule{Fault: kmstest.Deny, Op: "GetPublicKey"})
				}
				if mode == "pinned" {
					uri = name
					fake.Inject(kmstest.Rule{Fault: kmstest.Deny, Op: "ListCryptoKeyVersions"})
				}
				key := open(t, fake, uri)
				if got := must(key.Versions(t.Context(), backends.Query{}))[0]; got.Name != name || got.MaxInput != c.maxInput {
					t.Errorf("%s takes %d bytes", got.Name, got.MaxInput)
				}
				backendtest.Run(t, backendtest.Fixture{
					Key: key, Private: private, Signs: named(private.Type(), c.signs),
					Remove: func() { fake.SetState(name, "DISABLED") },
				})
			})
		}
	}
}

// TestLiveKey alone uses the machine's own credentials. It signs, and changes nothing.
func TestLiveKey(t *testing.T) {
	uri := os.Getenv("SIDESIGN_TEST_GCP_KEY")
	if uri == "" {
		t.Skip("set SIDESIGN_TEST_GCP_KEY to a key's URI to run the contract against Google Cloud")
	}
	key, err := Open(uri, backends.Options{})
	if err != nil {
		t.Fatal(err)
	}
	backendtest.Run(t, backendtest.Fixture{Key: key})
}

func service(t testing.TB) cloudtest.Service {
	fake := start(t)
	return cloudtest.Service{Server: fake.Server, NewKey: func(private *algorithm.PrivateKey) (backends.Key, error) {
		name := kmstest.GCPKeys + rand.Text()
		fake.AddVersion(name, private)
		return Open(name, backends.Options{Endpoint: fake.URL})
	}}
}

func TestService(t *testing.T) {
	cloudtest.Run(t, service, map[kmstest.Fault]error{
		kmstest.Deny:           backends.ErrDenied,
		kmstest.Throttle:       backends.ErrThrottled,
		kmstest.Fail:           backends.ErrUnavailable,
		kmstest.Expire:         backends.ErrDenied,
		kmstest.Misname:        backends.ErrUnavailable,
		kmstest.Corrupt:        backends.ErrUnavailable,
		kmstest.CorruptRequest: backends.ErrUnavailable,
		kmstest.DropChecksum:   backends.ErrUnavailable,
	})
}

func BenchmarkService(b *testing.B) { cloudtest.Benchmark(b, service) }

func TestRefusalsSayWhatWouldWork(t *testing.T) {
	fake := start(t)
	for _, c := range []struct {
		alg  algorithm.Algorithm
		size int
		want string
	}{
		{algorithm.Algorithm{Key: algorithm.P256, Hash: algorithm.SHA384}, 48, "\nhint: it signs ecdsa-p256-sha256; for ecdsa-p256-sha384 use a PKCS#11 HSM"},
		{algorithm.Algorithm{Key: algorithm.P256, Hash: algorithm.SHA256}, 31, "has 32 bytes, not 31"},
		{algorithm.Algorithm{Key: algorithm.RSA, Hash: algorithm.SHA1}, 20, "use a version of algorithm RSA_SIGN_RAW_PKCS1_2048 or"},
		{algorithm.Algorithm{Key: algorithm.RSA, Hash: algorithm.SHA384, PSS: true}, 48, "no Cloud KMS key has it"},
		{algorithm.Algorithm{Key: algorithm.HMAC, Hash: algorithm.SHA512}, 1, "use a version of algorithm HMAC_SHA512"},
		{algorithm.Algorithm{Key: algorithm.Ed25519}, 65537, "at most 65536\nhint: send a smaller body"},
	} {
		pinned := must(open(t, fake, add(fake, c.alg.Key)).Versions(t.Context(), backends.Query{}))[0]
		before := fake.Calls()
		_, err := pinned.Signer.Sign(t.Context(), c.alg, make([]byte, c.size))
		if wantError(t, err, backends.ErrUnsignable, c.want); fake.Calls() != before {
			t.Errorf("%s: a call was spent", c.alg)
		}
	}
}

func TestDenialsNameThePermission(t *testing.T) {
	for _, c := range []struct {
		spec, op string
		private  func() *algorithm.PrivateKey
		pinned   bool
		want     string
	}{
		{"EC_SIGN_ED25519", "ListCryptoKeyVersions", newKey(algorithm.Ed25519), false, "cloudkms.cryptoKeyVersions.list"},
		{"EC_SIGN_ED25519", "GetCryptoKey", newKey(algorithm.Ed25519), false, "cloudkms.cryptoKeys.get"},
		{"EC_SIGN_ED25519", "GetCryptoKey", newKey(algorithm.Ed25519), true, "cloudkms.cryptoKeys.get"},
		{"EC_SIGN_ED25519", "GetPublicKey", newKey(algorithm.Ed25519), false, "cloudkms.cryptoKeyVersions.viewPublicKey"},
		{"EC_SIGN_ED25519", "GetPublicKey", newKey(algorithm.Ed25519), true, "cloudkms.cryptoKeyVersions.viewPublicKey"},
		{"EC_SIGN_ED25519", "AsymmetricSign", newKey(algorithm.Ed25519), false, "cloudkms.cryptoKeyVersions.useToSign"},
		{"RSA_SIGN_RAW_PKCS1_2048", "AsymmetricSign", rsa2048, false, "cloudkms.cryptoKeyVersions.useToSign"},
		{"HMAC_SHA256", "MacSign", newKey(algorithm.HMAC), false, "cloudkms.cryptoKeyVersions.useToSign"},
		{"HMAC_SHA256", "MacSign", newKey(algorithm.HMAC), true, "cloudkms.cryptoKeyVersions.useToSign"},
	} {
		fake := start(t)
		uri := fake.AddVersionAs(payouts, c.private(), c.spec, "SOFTWARE")
		if !c.pinned {
			uri = payouts
		}
		fake.Inject(kmstest.Rule{Fault: kmstest.Deny, Op: c.op})
		versions, err := open(t, fake, uri).Versions(t.Context(), tagged)
		if err == nil {
			if err = errors.Join(versions[0].Problem, versions[0].TagProblem); err == nil {
				err = sign(t, versions[0])
			}
		}
		wantError(t, err, backends.ErrDenied, c.want)
		if err != nil && (!strings.HasSuffix(err.Error(), " on "+payouts) || strings.Count(err.Error(), "\n") != 1) {
			t.Errorf("want one line, and a hint that ends with the key: %v", err)
		}
	}
}
