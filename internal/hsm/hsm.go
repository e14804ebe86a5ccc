// Package hsm makes, imports, tags, disables and removes keys in a PKCS#11 token, in the form in which the
// pkcs11 backend finds them. Relative paths in a URI start at the working directory.
package hsm

import "github.com/sidesign/sidesign/internal/algorithm"

// Created describes a new key.
type Created struct {
	Version string               // its CKA_ID in hex
	Public  *algorithm.PublicKey // nil for HMAC
	Note    string               // how it falls short of what was asked, if it does
}
