// Package memkey signs with private keys in this process's memory, as a backend's Signer does.
package memkey

import (
	"context"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/fault"
)

// A Signer signs with one private key.
type Signer struct{ Private *algorithm.PrivateKey }

// Supports accepts every algorithm.
func (Signer) Supports(algorithm.Algorithm) error { return nil }

// Sign signs input, which is what alg.Input returned.
func (s Signer) Sign(ctx context.Context, alg algorithm.Algorithm, input []byte) (algorithm.Signature, error) {
	if err := ctx.Err(); err != nil {
		return algorithm.Signature{}, err
	}
	signature, err := s.Private.Sign(alg, input)
	if err != nil {
		return signature, fault.Errorf(fault.ErrUnsignable, "%w", err)
	}
	return signature, nil
}
