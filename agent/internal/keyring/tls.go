package keyring

import (
	"fmt"
	"slices"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/signer"
)

// handshakeAlgorithms are those of TLS 1.3, and then those that only TLS 1.2 takes.
var handshakeAlgorithms = []algorithm.Algorithm{
	{Key: algorithm.Ed25519},
	{Key: algorithm.P256, Hash: algorithm.SHA256},
	{Key: algorithm.P384, Hash: algorithm.SHA384},
	{Key: algorithm.P521, Hash: algorithm.SHA512},
	{Key: algorithm.RSA, Hash: algorithm.SHA256, PSS: true},
	{Key: algorithm.RSA, Hash: algorithm.SHA384, PSS: true},
	{Key: algorithm.RSA, Hash: algorithm.SHA512, PSS: true},
	{Key: algorithm.RSA, Hash: algorithm.SHA256},
	{Key: algorithm.RSA, Hash: algorithm.SHA384},
	{Key: algorithm.RSA, Hash: algorithm.SHA512},
}

// handshakeSuite returns the first algorithm of TLS that a version can sign, or else one that it cannot.
func handshakeSuite(version backends.Version) (signer.Suite, error) {
	ofType := func(alg algorithm.Algorithm) bool { return alg.Key == version.Type }
	first := slices.IndexFunc(handshakeAlgorithms, ofType)
	if first < 0 {
		return signer.Suite{}, fmt.Errorf("TLS takes no %s key\nhint: use a p256, p384, p521, rsa or ed25519 key", version.Type)
	}
	able := slices.IndexFunc(handshakeAlgorithms, func(alg algorithm.Algorithm) bool {
		return ofType(alg) && version.Signer != nil && version.Signer.Supports(alg) == nil
	})
	return signer.Suite{Algorithm: handshakeAlgorithms[max(first, able)], Form: algorithm.DER}, nil
}
