package algorithm

import (
	"bytes"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"math/big"
	"slices"
	"strings"
	"testing"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"
	"golang.org/x/crypto/ssh"
)

func TestExportedKeysReadBack(t *testing.T) {
	for keyType, lacks := range map[KeyType][]string{
		Ed25519: {"pkcs1", "address"}, P256: {"pkcs1", "address"}, P384: {"pkcs1", "address"}, P521: {"pkcs1", "address"},
		Secp256k1: {"pkcs1", "ssh"}, RSA: {"address"},
	} {
		key := must(Generate(keyType)).Public()
		for _, format := range ExportFormats {
			out, err := key.Export(format)
			if family, _, _ := strings.Cut(format, "-"); (err != nil) != slices.Contains(lacks, family) {
				t.Errorf("%s as %s: %v", keyType, format, err)
			}
			if read := readers[format]; err == nil && read != nil && !bytes.Equal(read(out).SPKI(), key.SPKI()) {
				t.Errorf("%s as %s reads back as another key", keyType, format)
			}
		}
		if sum := sha256.Sum256(key.SPKI()); key.Fingerprint() != hex.EncodeToString(sum[:]) {
			t.Errorf("%s has the fingerprint %s", keyType, key.Fingerprint())
		}
		if found, _ := KeyTypeOf(keyType.OID()); found != keyType && keyType != RSA {
			t.Errorf("the identifier of %s finds %q", keyType, found)
		}
	}
}

func pemBytes(text []byte, label string) []byte {
	if block, _ := pem.Decode(text); block != nil && block.Type == label {
		return block.Bytes
	}
	return nil
}

var readers = map[string]func([]byte) *PublicKey{
	"der":    func(b []byte) *PublicKey { return must(ParseSPKI(b)) },
	"pem":    func(b []byte) *PublicKey { return must(ParseSPKI(pemBytes(b, "PUBLIC KEY"))) },
	"base64": func(b []byte) *PublicKey { return must(ParseSPKI(must(base64.StdEncoding.AppendDecode(nil, b)))) },
	"pkcs1": func(b []byte) *PublicKey {
		return must(NewPublicKey(must(x509.ParsePKCS1PublicKey(pemBytes(b, "RSA PUBLIC KEY")))))
	},
	"pkcs1-der": func(b []byte) *PublicKey { return must(NewPublicKey(must(x509.ParsePKCS1PublicKey(b)))) },
	"pkcs1-base64": func(b []byte) *PublicKey {
		return must(NewPublicKey(must(x509.ParsePKCS1PublicKey(must(base64.StdEncoding.AppendDecode(nil, b))))))
	},
	"ssh": func(b []byte) *PublicKey {
		wire := must(base64.StdEncoding.AppendDecode(nil, bytes.Fields(b)[1]))
		return must(NewPublicKey(must(ssh.ParsePublicKey(wire)).(ssh.CryptoPublicKey).CryptoPublicKey()))
	},
}

func TestCompressedPoints(t *testing.T) {
	t.Parallel()
	for range 16 { // both parities of y
		for _, keyType := range []KeyType{P256, P384, P521, Secp256k1, Ed25519} {
			key := must(Generate(keyType)).Public()
			want := key.Point()
			switch public := key.Crypto().(type) {
			case *secp256k1.PublicKey:
				want = public.SerializeCompressed()
			case *ecdsa.PublicKey:
				size := len(want) / 2
				want = elliptic.MarshalCompressed(public.Curve, new(big.Int).SetBytes(want[1:1+size]), new(big.Int).SetBytes(want[1+size:]))
			}
			if got := CompressedPoint(key); !bytes.Equal(got, want) {
				t.Errorf("%s: got %x, want %x", keyType, got, want)
			}
		}
	}
}

func TestDerivedNames(t *testing.T) {
	one := must(NewPublicKey(secp256k1.PrivKeyFromBytes([]byte{1}).PubKey()))
	if got := one.Address(); got != "0x7E5F4552091A69125d5DfCb7b8C2659029395Bdf" {
		t.Errorf("the private key 1 has the address %s", got)
	}
	// RFC 8037, appendix A.3.
	key := must(ParsePoint(Ed25519, must(base64.RawURLEncoding.DecodeString("11qYAYKxCrfVS_7TyWQHOg7hcvPapiMlrwIaaPcHURo"))))
	if got := key.Thumbprint(); got != "kPrK_qmxVWaYVA9wwBF6Iuo3vVzz7TxHCTwXBygrS4k" {
		t.Errorf("the thumbprint is %s", got)
	}
}

func TestBadPublicKeysAreRefused(t *testing.T) {
	offCurve := append([]byte{4}, bytes.Repeat([]byte{1}, 64)...)
	k1 := must(Generate(Secp256k1)).Public().SPKI()
	for name, parse := range map[string]func() (*PublicKey, error){
		"a short Ed25519 point": func() (*PublicKey, error) { return ParsePoint(Ed25519, make([]byte, 31)) },
		"off P-256":             func() (*PublicKey, error) { return ParsePoint(P256, offCurve) },
		"off secp256k1":         func() (*PublicKey, error) { return ParsePoint(Secp256k1, offCurve) },
		"a byte after the SPKI": func() (*PublicKey, error) { return ParseSPKI(append(k1, 0)) },
		"another algorithm on secp256k1": func() (*PublicKey, error) {
			return ParseSPKI(bytes.Replace(k1, []byte{0x3d, 2, 1}, []byte{0x3d, 2, 2}, 1))
		},
		"P-224": func() (*PublicKey, error) {
			return NewPublicKey(must(ecdsa.GenerateKey(elliptic.P224(), rand.Reader)).Public())
		},
		"RSA of 512 bits": func() (*PublicKey, error) {
			return NewPublicKey(&rsa.PublicKey{N: new(big.Int).Lsh(big.NewInt(1), 511), E: 65537})
		},
	} {
		if _, err := parse(); err == nil {
			t.Errorf("%s was taken", name)
		}
	}
}

func TestAPrivateKeyPrintsOnlyItsType(t *testing.T) {
	key := must(NewPrivateKey(Secret("s3cret")))
	for _, verb := range []string{"%v", "%+v", "%#v", "%s", "%x"} {
		if got := fmt.Sprintf(verb, key); got != "private hmac key" {
			t.Errorf("%s prints %s", verb, got)
		}
	}
}
