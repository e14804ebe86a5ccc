//go:build cgo

package hsm

import (
	"cmp"
	"context"
	"encoding/asn1"
	"errors"
	"fmt"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/cryptoki"
	"github.com/sidesign/sidesign/internal/fault"
)

// Generate has the token make a key that cannot leave it. An rsaBits of zero means 2048. With no id
// in the URI, the key gets the first free one after those under its label, and so is the newest version.
func Generate(ctx context.Context, uri string, keyType algorithm.KeyType, rsaBits int) (Created, error) {
	switch {
	case !slices.Contains(algorithm.KeyTypes, keyType):
		return Created{}, fmt.Errorf("unknown key type %q; known: %v", keyType, algorithm.KeyTypes)
	case rsaBits != 0 && keyType != algorithm.RSA:
		return Created{}, fmt.Errorf("only an rsa key has a size to choose, not %s", keyType)
	case rsaBits != 0 && (rsaBits < 2048 || rsaBits > 8192 || rsaBits%8 != 0):
		return Created{}, fmt.Errorf("an RSA key of %d bits cannot be made; use a multiple of 8 from 2048 to 8192, such as 3072 or 4096", rsaBits)
	}
	return create(ctx, uri, keyType, func(s *cryptoki.Session, key cryptoki.Key) error {
		switch keyType {
		case algorithm.HMAC:
			secret := guarded(key, pkcs11.CKO_SECRET_KEY, pkcs11.CKK_GENERIC_SECRET)
			secret[pkcs11.CKA_VALUE_LEN] = secretSize
			return s.GenerateSecret(pkcs11.CKM_GENERIC_SECRET_KEY_GEN, secret)
		case algorithm.RSA:
			public := publicHalf(key, pkcs11.CKK_RSA)
			public[pkcs11.CKA_MODULUS_BITS], public[pkcs11.CKA_PUBLIC_EXPONENT] = cmp.Or(rsaBits, 2048), []byte{1, 0, 1}
			return s.GeneratePair(pkcs11.CKM_RSA_PKCS_KEY_PAIR_GEN, public, guarded(key, pkcs11.CKO_PRIVATE_KEY, pkcs11.CKK_RSA))
		}
		return onCurve(keyType, func(family, generator uint, parameters []byte) error {
			public := publicHalf(key, family)
			public[pkcs11.CKA_EC_PARAMS] = parameters
			return s.GeneratePair(generator, public, guarded(key, pkcs11.CKO_PRIVATE_KEY, family))
		})
	})
}

// onCurve calls store with a curve's CKA_KEY_TYPE, generating mechanism and CKA_EC_PARAMS. If the
// token refuses Ed25519's OID, it is offered the curve's name.
func onCurve(keyType algorithm.KeyType, store func(family, generator uint, parameters []byte) error) error {
	oid, err := asn1.Marshal(keyType.OID())
	if err != nil {
		return err
	}
	if keyType != algorithm.Ed25519 {
		return store(pkcs11.CKK_EC, pkcs11.CKM_EC_KEY_PAIR_GEN, oid)
	}
	if err = store(cryptoki.KeyTypeEdwards, cryptoki.MechanismEdwardsKeyGen, oid); errors.Is(err, fault.ErrDenied) {
		return store(cryptoki.KeyTypeEdwards, cryptoki.MechanismEdwardsKeyGen, []byte(cryptoki.Edwards25519Name))
	}
	return err
}
