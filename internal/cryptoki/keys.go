//go:build cgo

package cryptoki

import (
	"bytes"
	"cmp"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"math/big"
	"math/bits"
	"slices"

	"github.com/miekg/pkcs11"

	"github.com/sidesign/sidesign/internal/fault"
)

// A Key is a private or secret key in a token.
type Key struct {
	Object
	ID     []byte
	Label  string
	Secret bool
}

// Name returns the name of the version that the key is.
func (k Key) Name() string { return cmp.Or(hex.EncodeToString(k.ID), "no-id") }

// TagLabel returns the label of the data object that holds one of the key's tags.
func (k Key) TagLabel(tag string) string { return tag + "-" + k.Name() }

// compareIDs orders ids as numbers, so that 0100 follows ff.
func compareIDs(a, b []byte) int {
	return cmp.Or(new(big.Int).SetBytes(a).Cmp(new(big.Int).SetBytes(b)), bytes.Compare(a, b))
}

// Keys returns the keys that uri names and that also fit filter, lowest id first.
func (s *Session) Keys(uri *URI, filter Template) ([]Key, error) {
	var keys []Key
	for _, kind := range []struct {
		name  string
		class uint
	}{{"private", pkcs11.CKO_PRIVATE_KEY}, {"secret-key", pkcs11.CKO_SECRET_KEY}} {
		if uri.Type != "" && uri.Type != kind.name {
			continue
		}
		template := Template{pkcs11.CKA_CLASS: kind.class}
		if uri.Label != "" {
			template[pkcs11.CKA_LABEL] = uri.Label
		}
		if uri.ID != nil {
			template[pkcs11.CKA_ID] = uri.ID
		}
		for attribute, value := range filter {
			template[attribute] = value
		}
		objects, err := s.Find(template)
		if err != nil {
			return nil, err
		}
		for _, object := range objects {
			r := s.Read(object)
			key := Key{object, r.Bytes(pkcs11.CKA_ID), string(r.Bytes(pkcs11.CKA_LABEL)), kind.class == pkcs11.CKO_SECRET_KEY}
			if r.Err == nil {
				keys = append(keys, key)
			} else if !errors.Is(r.Err, fault.ErrGone) {
				return nil, r.Err
			}
		}
	}
	slices.SortStableFunc(keys, func(a, b Key) int { return compareIDs(a.ID, b.ID) })
	return keys, nil
}

// A Reader reads an object's attributes, and stops at the first error.
type Reader struct {
	Err error

	session *Session
	object  Object
}

// Read returns a Reader of object.
func (s *Session) Read(object Object) *Reader { return &Reader{session: s, object: object} }

// Bytes returns an attribute, or nil if the object lacks it.
func (r *Reader) Bytes(attribute uint) (value []byte) {
	if r.Err == nil {
		value, r.Err = r.session.Attribute(r.object, attribute)
	}
	return value
}

// Numbers returns an attribute that is a list of CK_ULONG.
func (r *Reader) Numbers(attribute uint) (numbers []uint) {
	for word := range slices.Chunk(r.Bytes(attribute), bits.UintSize/8) {
		switch len(word) {
		case 8:
			numbers = append(numbers, uint(binary.NativeEndian.Uint64(word)))
		case 4:
			numbers = append(numbers, uint(binary.NativeEndian.Uint32(word)))
		}
	}
	return numbers
}

// Number returns an attribute that is one CK_ULONG, or otherwise if the object lacks it.
func (r *Reader) Number(attribute, otherwise uint) uint {
	if numbers := r.Numbers(attribute); len(numbers) == 1 {
		return numbers[0]
	}
	return otherwise
}
