package algorithm

import (
	"crypto/rsa"
	"crypto/x509"
	"encoding/base64"
	"encoding/hex"
	"encoding/pem"
	"fmt"
	"math/big"
	"strings"

	"golang.org/x/crypto/ssh"
)

// ExportFormats lists the formats that Export takes.
var ExportFormats = []string{"pem", "pkcs1", "pkcs1-der", "pkcs1-base64", "der", "base64", "jwk", "ssh", "address"}

// Export returns the key in a form that a provider asks for. Text forms end in a newline.
func (k *PublicKey) Export(format string) ([]byte, error) {
	switch format {
	case "pem":
		return []byte(k.PEM()), nil
	case "der":
		return k.SPKI(), nil
	case "base64":
		return base64Line(k.spki), nil
	case "jwk":
		return []byte(JWK(k) + "\n"), nil
	case "pkcs1", "pkcs1-der", "pkcs1-base64":
		if key, ok := k.key.(*rsa.PublicKey); ok {
			return exportPKCS1(key, format), nil
		}
	case "ssh":
		if key, err := ssh.NewPublicKey(k.key); err == nil {
			return ssh.MarshalAuthorizedKey(key), nil
		}
	case "address":
		if address := k.Address(); address != "" {
			return []byte(address + "\n"), nil
		}
	default:
		return nil, fmt.Errorf("unknown format %q; use one of %s", format, strings.Join(ExportFormats, ", "))
	}
	return nil, fmt.Errorf("a key of type %s has no %s form", k.keyType, format)
}

func exportPKCS1(key *rsa.PublicKey, format string) []byte {
	der := x509.MarshalPKCS1PublicKey(key)
	switch format {
	case "pkcs1-der":
		return der
	case "pkcs1-base64":
		return base64Line(der)
	}
	return pem.EncodeToMemory(&pem.Block{Type: "RSA PUBLIC KEY", Bytes: der})
}

func base64Line(der []byte) []byte { return append(base64.StdEncoding.AppendEncode(nil, der), '\n') }

// PEM returns the SPKI as a PUBLIC KEY block.
func (k *PublicKey) PEM() string {
	return string(pem.EncodeToMemory(&pem.Block{Type: "PUBLIC KEY", Bytes: k.spki}))
}

// Address returns the EIP-55 address of a secp256k1 key, and "" for any other.
func (k *PublicKey) Address() string {
	if k.keyType != Secp256k1 {
		return ""
	}
	address := hex.AppendEncode(nil, Keccak256.Sum(k.point[1:])[12:])
	checksum := hex.EncodeToString(Keccak256.Sum(address))
	for i, digit := range address {
		if digit >= 'a' && checksum[i] >= '8' {
			address[i] = digit - 'a' + 'A'
		}
	}
	return "0x" + string(address)
}

// Thumbprint returns the RFC 7638 SHA-256 thumbprint.
func (k *PublicKey) Thumbprint() string {
	return base64.RawURLEncoding.EncodeToString(SHA256.Sum([]byte(JWK(k))))
}

// CompressedPoint returns the compressed SEC 1 point of an ECDSA key, the 32 bytes of an Ed25519 key, and nil for RSA.
func CompressedPoint(k *PublicKey) []byte {
	if !k.keyType.IsECDSA() {
		return k.Point()
	}
	x, lastOfY := k.point[1:1+curves[k.keyType].size], k.point[len(k.point)-1]
	return append([]byte{2 | lastOfY&1}, x...)
}

// JWK returns the key as JSON with only the required members, sorted and unspaced, which is the form that RFC 7638 hashes.
func JWK(k *PublicKey) string {
	encode := base64.RawURLEncoding.EncodeToString
	if key, ok := k.key.(*rsa.PublicKey); ok {
		return fmt.Sprintf(`{"e":%q,"kty":"RSA","n":%q}`, encode(big.NewInt(int64(key.E)).Bytes()), encode(key.N.Bytes()))
	}
	if k.keyType == Ed25519 {
		return fmt.Sprintf(`{"crv":"Ed25519","kty":"OKP","x":%q}`, encode(k.point))
	}
	c := curves[k.keyType]
	return fmt.Sprintf(`{"crv":%q,"kty":"EC","x":%q,"y":%q}`, c.jwkName, encode(k.point[1:1+c.size]), encode(k.point[1+c.size:]))
}
