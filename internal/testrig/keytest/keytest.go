// Package keytest makes keys and key files for tests. It panics where that fails.
package keytest

import (
	"crypto/x509"
	"encoding/asn1"
	"encoding/pem"
	"slices"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"

	"github.com/sidesign/sidesign/internal/algorithm"
)

// New returns a new key.
func New(keyType algorithm.KeyType) *algorithm.PrivateKey { return Must(algorithm.Generate(keyType)) }

// File returns what a file that holds the key would hold.
func File(key *algorithm.PrivateKey) []byte {
	switch material := key.Crypto().(type) {
	case algorithm.Secret:
		return slices.Concat(material, []byte("\r\n"))
	case *secp256k1.PrivateKey:
		sec1 := struct {
			Version int
			Scalar  []byte
			Curve   asn1.ObjectIdentifier `asn1:"explicit,tag:0"`
		}{1, material.Serialize(), algorithm.Secp256k1.OID()}
		return pem.EncodeToMemory(&pem.Block{Type: "EC PRIVATE KEY", Bytes: Must(asn1.Marshal(sec1))})
	default:
		return pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: Must(x509.MarshalPKCS8PrivateKey(material))})
	}
}

// Must returns value, unless there is an error.
func Must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
