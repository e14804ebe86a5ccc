package signer

import (
	"cmp"
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sidesign/sidesign/signer/internal/pattern"
)

var signatureBytes = map[string]string{"base64": `A-Za-z0-9+/=`, "base64url": `\w=\-`, "hex": `[:xdigit:]`}

func (e *templateEngine) timing() error {
	if !e.signed.values["timestamp"] {
		return errors.New("payload_template lacks {timestamp}")
	}
	return nil
}

func (e *templateEngine) verifiable() error {
	if e.draws(fromKey, e.PayloadTemplate) {
		return errors.New("payload_template has a value of the key, which is not known until a signature has matched")
	}
	return e.readable(&e.valueOptions, []pattern.Pattern{e.PayloadTemplate}, nil)
}

// A baseCache lets signatures over the same values share one base, which may be as large as the body.
type baseCache map[baseKey]cachedBase

type baseKey struct {
	reading                                  *Request
	timestamp, expires, nonce, keyID, listed string
}

type cachedBase struct {
	text  []byte
	fault error
}

func (e *templateEngine) read(r *Request, found *findings) {
	envelopes, err := e.open(&e.valueOptions, r)
	if err != nil {
		found.fail(err)
		return
	}
	readings, bases := envelopes[0].request.readings(e.style()), baseCache{}
	for _, one := range envelopes {
		for _, encoding := range slices.Compact([]string{e.SignatureEncoding, cmp.Or(e.HMACEncoding, e.SignatureEncoding)}) {
			found.try(func(claim *Claim) error {
				claim.SharedBase = e.SeveralSignatures
				claim.allows = func(suite Suite) bool { return e.encoding(suite) == encoding }
				unfit := e.readBases(one, readings, bases, claim)
				// A malformed value also makes the borders unclear, and is the better cause to name.
				return cmp.Or(e.readValues(one.scope, encoding, claim), unfit)
			})
		}
	}
}

// readBases keeps the readings that hold together. If none does, it leaves the first one's base to compare with.
func (e *templateEngine) readBases(one opened, readings []*Request, bases baseCache, claim *Claim) error {
	var first cachedBase
	for _, reading := range readings {
		s := one.aside()
		s.request = reading
		disagreement := e.checkOpened(opened{s, one.text})
		key := baseKey{reading, s.picked["timestamp"], s.picked["expires"], s.picked["nonce"], s.picked["key_id"], s.picked["header_names"]}
		base, built := bases[key]
		if !built {
			if base.text, base.fault = e.base(s); base.fault == nil {
				base.fault = s.checkBorders()
			}
			bases[key] = base
		}
		if base.fault = cmp.Or(disagreement, base.fault); base.fault == nil {
			claim.Bases = append(claim.Bases, base.text)
		} else if first.fault == nil {
			first = base
		}
	}
	if len(claim.Bases) > 0 {
		return nil
	}
	if first.text != nil {
		claim.Bases = [][]byte{first.text}
	}
	return first.fault
}

// readValues is strict about the nonce's length. Templates often join values with no separator,
// and text could otherwise be moved from one into the next under the same signature.
func (e *templateEngine) readValues(s *scope, encoding string, claim *Claim) (err error) {
	if err := s.describe(claim); err != nil {
		return err
	}
	if e.signed.values["nonce"] && len(claim.Nonce) != e.nonceSize() {
		return fmt.Errorf("the nonce has %d characters, but nonce_format and nonce_length call for %d", len(claim.Nonce), e.nonceSize())
	}
	switch text := s.picked["signature"]; encoding {
	case "hex":
		claim.Signature, err = hex.DecodeString(text)
	case "base64url":
		claim.Signature, err = base64.RawURLEncoding.DecodeString(strings.TrimRight(text, "="))
	default:
		claim.Signature, err = base64.StdEncoding.DecodeString(text)
	}
	if err != nil {
		return fmt.Errorf("the signature is not %s", encoding)
	}
	return nil
}
