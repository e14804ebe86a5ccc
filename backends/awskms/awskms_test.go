package awskms

import (
	"crypto/rand"
	"crypto/rsa"
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/backends/backendtest"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/kmstest"
)

const (
	alias    = "alias/payouts"
	someID   = "1234abcd-12ab-34cd-56ef-1234567890ab"
	someARN  = "arn:aws:kms:eu-west-1:111122223333:key/" + someID
	aliasARN = "arn:aws:kms:eu-west-1:111122223333:" + alias
)

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func start(t testing.TB) *kmstest.AWS {
	fake := must(kmstest.StartAWS())
	t.Cleanup(fake.Close)
	for _, pair := range fake.Env() {
		name, value, _ := strings.Cut(pair, "=")
		t.Setenv(name, value)
	}
	return fake
}

func open(t *testing.T, id string, grace time.Duration) backends.Key {
	key := must(Open("awskms:"+id, backends.Options{Grace: grace}))
	t.Cleanup(func() { key.Close() })
	return key
}

func add(fake *kmstest.AWS, keyType algorithm.KeyType) string {
	return fake.AddKey(must(algorithm.Generate(keyType)))
}

// sign signs with the first algorithm that the version has.
func sign(t *testing.T, version backends.Version) error {
	alg := version.Signer.(*target).Algorithms[0]
	_, err := version.Signer.Sign(t.Context(), alg, alg.Input([]byte("base")))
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

const rsaNames = "rsa-v1_5-sha256 rsa-v1_5-sha384 rsa-v1_5-sha512 rsa-pss-sha256 rsa-pss-sha384 rsa-pss-sha512"

var specCases = []struct {
	spec    string
	keyType algorithm.KeyType
	bits    int
	signs   string
}{
	{"ECC_NIST_EDWARDS25519", algorithm.Ed25519, 0, "ed25519"},
	{"ECC_NIST_P256", algorithm.P256, 0, "ecdsa-p256-sha256"},
	{"ECC_NIST_P384", algorithm.P384, 0, "ecdsa-p384-sha384"},
	{"ECC_NIST_P521", algorithm.P521, 0, "ecdsa-p521-sha512"},
	{"ECC_SECG_P256K1", algorithm.Secp256k1, 0, "ecdsa-secp256k1-sha256 ecdsa-secp256k1-keccak256 ecdsa-secp256k1-eip191"},
	{"RSA_2048", algorithm.RSA, 2048, rsaNames},
	{"RSA_3072", algorithm.RSA, 3072, rsaNames},
	{"RSA_4096", algorithm.RSA, 4096, rsaNames},
	{"HMAC_224", algorithm.HMAC, 0, "hmac-sha224"},
	{"HMAC_256", algorithm.HMAC, 0, "hmac-sha256"},
	{"HMAC_384", algorithm.HMAC, 0, "hmac-sha384"},
	{"HMAC_512", algorithm.HMAC, 0, "hmac-sha512"},
}

// Each key has only the two rights that the manual asks for.
func TestContract(t *testing.T) {
	for _, c := range specCases {
		t.Run(c.spec, func(t *testing.T) {
			fake := start(t)
			private := must(algorithm.Generate(c.keyType))
			if c.bits > 2048 {
				private = must(algorithm.NewPrivateKey(must(rsa.GenerateKey(rand.Reader, c.bits))))
			}
			usage, denied := "SIGN_VERIFY", []string{"ListResourceTags", "DescribeKey", "GenerateMac"}
			if c.keyType == algorithm.HMAC {
				usage, denied = "GENERATE_VERIFY_MAC", []string{"ListResourceTags", "GetPublicKey", "Sign"}
			}
			for _, op := range denied {
				fake.Inject(kmstest.Rule{Fault: kmstest.Deny, Op: op})
			}
			arn := fake.AddKeyAs(private, c.spec, usage)
			fake.SetAlias(alias, arn)
			backendtest.Run(t, backendtest.Fixture{
				Key: open(t, alias, time.Hour), Private: private, Signs: named(c.keyType, c.signs),
				Remove: func() { fake.SetState(arn, "Disabled") },
			})
			if calls := fake.Calls(denied...); calls > 1 {
				t.Errorf("%d calls were denied; only a first guess at the kind of key may be", calls)
			}
		})
	}
}

// TestLiveKey alone uses the machine's own credentials. It signs, and changes nothing.
func TestLiveKey(t *testing.T) {
	uri := os.Getenv("SIDESIGN_TEST_AWS_KEY")
	if uri == "" {
		t.Skip("set SIDESIGN_TEST_AWS_KEY to a key's URI to run the contract against AWS")
	}
	key, err := Open(uri, backends.Options{})
	if err != nil {
		t.Fatal(err)
	}
	backendtest.Run(t, backendtest.Fixture{Key: key})
}

func TestEverySpellingReachesTheKey(t *testing.T) {
	fake := start(t)
	t.Setenv("AWS_REGION", "us-east-1")
	t.Setenv("AWS_ENDPOINT_URL_KMS", "http://127.0.0.1:1")
	arn := add(fake, algorithm.P256)
	fake.SetAlias(alias, arn)
	_, id, _ := strings.Cut(arn, "key/")
	for uri, region := range map[string]string{
		"awskms:" + alias: kmstest.AWSRegion, "awskms:///" + alias: kmstest.AWSRegion, "awskms:" + id: kmstest.AWSRegion,
		arn: "", "awskms:" + arn: kmstest.AWSRegion, "awskms:///" + arn: "", aliasARN: "", "awskms:" + aliasARN: "",
	} {
		key := must(Open(uri, backends.Options{Region: region, Endpoint: fake.URL}))
		if versions, err := key.Versions(t.Context(), backends.Query{}); err != nil || len(versions) != 1 || versions[0].Name != arn {
			t.Errorf("%s: %+v, %v", uri, versions, err)
		}
		key.Close()
	}
}

var badURIs = map[string]string{
	"":                                "not an AWS KMS URI",
	alias:                             "not an AWS KMS URI",
	"awskms:":                         "names no key",
	"awskms://localhost/" + alias:     "no host",
	"awskms:" + alias + "?region=x":   "no query",
	"awskms:payouts":                  "awskms:alias/NAME",
	"awskms:key/" + someID:            "a key id is",
	"awskms:alias/":                   "an alias's name",
	"awskms:alias/a b":                "an alias's name",
	"awskms:alias/a\n":                "an alias's name",
	"awskms:alias/aws/s3":             "cannot sign",
	"arn:aws:s3:::bucket":             "not the ARN",
	"arn:aws:kms:eu-west-1:1:alias/a": "not the ARN",
	someARN + "0":                     "a key id is",
	strings.Replace(aliasARN, "alias/", "key/alias/", 1): "a key id is",
}

func TestOpenRefuses(t *testing.T) {
	for uri, want := range badURIs {
		if _, err := Open(uri, backends.Options{}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", uri, err, want)
		}
	}
	for want, options := range map[string]backends.Options{
		"the ARN is in eu-west-1": {Region: "us-east-1"},
		"not a region's name":     {Region: "Ireland"},
		"must be on loopback":     {Endpoint: "http://kms.example"},
		"not be negative":         {Grace: -time.Second},
	} {
		if _, err := Open(someARN, options); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want %q", options, err, want)
		}
	}
}

func FuzzParseURI(f *testing.F) {
	for _, uri := range []string{
		someARN, aliasARN, "awskms:" + alias, "awskms:///" + someID, "awskms:mrk-1234abcd12ab34cd56ef1234567890ab",
		"arn:aws-us-gov:kms:us-gov-west-1:111122223333:key/" + someID,
	} {
		if _, err := parseURI(uri); err != nil {
			f.Errorf("%s: %v", uri, err)
		}
		f.Add(uri)
	}
	for uri := range badURIs {
		f.Add(uri)
	}
	f.Fuzz(func(t *testing.T, uri string) {
		name, err := parseURI(uri)
		if err != nil {
			return
		}
		again, err := parseURI("awskms:" + name.id)
		unprintable := strings.ContainsFunc(name.id, func(r rune) bool { return r <= ' ' || r > '~' })
		if err != nil || again != name || unprintable || !strings.HasSuffix(uri, name.id) || name.isAlias != strings.Contains(name.id, "alias/") {
			t.Errorf("%q gives %+v, and that %+v, %v", uri, name, again, err)
		}
	})
}

func TestRefusalsSayWhatWouldWork(t *testing.T) {
	fake := start(t)
	for _, c := range []struct {
		alg  algorithm.Algorithm
		size int
		want string
	}{
		{algorithm.Algorithm{Key: algorithm.P256, Hash: algorithm.SHA384}, 48, "\nhint: it signs ecdsa-p256-sha256; for ecdsa-p256-sha384 use a PKCS#11 HSM"},
		{algorithm.Algorithm{Key: algorithm.P256, Hash: algorithm.SHA256}, 31, "has 32 bytes, not 31"},
		{algorithm.Algorithm{Key: algorithm.HMAC, Hash: algorithm.SHA512}, 1, "use a key of spec HMAC_512"},
		{algorithm.Algorithm{Key: algorithm.HMAC, Hash: algorithm.SHA256}, 4097, "at most 4096\nhint: send a smaller body"},
		{algorithm.Algorithm{Key: algorithm.Ed25519}, 4097, "at most 4096\nhint: send a smaller body"},
		{algorithm.Algorithm{Key: algorithm.Ed25519}, 0, "empty message"},
	} {
		version := must(open(t, add(fake, c.alg.Key), 0).Versions(t.Context(), backends.Query{}))[0]
		_, err := version.Signer.Sign(t.Context(), c.alg, make([]byte, c.size))
		wantError(t, err, backends.ErrUnsignable, c.want)
	}
	if calls := fake.Calls("Sign", "GenerateMac"); calls != 0 {
		t.Errorf("%d calls were spent", calls)
	}
}

func TestDenialsNameThePermission(t *testing.T) {
	for keyType, ops := range map[algorithm.KeyType][2]string{algorithm.P256: {"Sign", "GetPublicKey"}, algorithm.HMAC: {"GenerateMac", "DescribeKey"}} {
		t.Run(string(keyType), func(t *testing.T) {
			fake := start(t)
			arn := add(fake, keyType)
			fake.SetAlias(alias, arn)
			key := open(t, alias, time.Hour)
			version := must(key.Versions(t.Context(), backends.Query{}))[0]
			fake.Inject(kmstest.Rule{Fault: kmstest.Deny})
			wantError(t, sign(t, version), backends.ErrDenied, "\nhint: allow kms:"+ops[0]+" on "+arn)
			for _, key := range []backends.Key{key, open(t, alias, time.Hour)} {
				_, err := key.Versions(t.Context(), backends.Query{})
				wantError(t, err, backends.ErrDenied, "on the key that alias/payouts points to")
				wantError(t, err, backends.ErrDenied, "kms:"+ops[1])
			}
		})
	}
}

func TestSecp256k1ComesWithEitherS(t *testing.T) {
	alg := algorithm.Algorithm{Key: algorithm.Secp256k1, Hash: algorithm.Keccak256}
	version := must(open(t, add(start(t), alg.Key), 0).Versions(t.Context(), backends.Query{}))[0]
	changed := map[bool]bool{}
	for n := range byte(64) {
		input := alg.Input([]byte{n})
		signature := must(version.Signer.Sign(t.Context(), alg, input))
		changed[string(must(alg.Convert(version.Public, input, signature, algorithm.DER))) != string(signature.Bytes)] = true
		if _, err := alg.Convert(version.Public, input, signature, algorithm.Recoverable); err != nil {
			t.Fatal(err)
		}
	}
	if len(changed) != 2 {
		t.Errorf("high S seen: %v", changed)
	}
}
