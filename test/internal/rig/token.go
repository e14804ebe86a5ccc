package rig

import (
	"os"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/hsmtest"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
)

// Token is a Store in SoftHSM.
type Token struct {
	*hsmtest.Token
	// Faults is nil unless the agent reaches the token through the module that injects them.
	Faults *hsmtest.Faults
}

// NewToken makes an empty token.
func NewToken() *Token {
	return &Token{Token: keytest.Must(hsmtest.Create(keytest.Must(os.MkdirTemp("", "token"))))}
}

// NewFaultyToken makes an empty token with Faults.
func NewFaultyToken() *Token {
	t := NewToken()
	t.Faults = keytest.Must(t.Token.Faults())
	return t
}

// Offers implements Store.
func (*Token) Offers(algorithm.Algorithm) bool { return true }

// Add implements Store.
func (t *Token) Add(name string, _ algorithm.Algorithm, key *algorithm.PrivateKey) (string, func()) {
	version := keytest.Must(t.Import(name, key))
	Check(t.Tag(name, version, IDTag, idOf(key)))
	return idOf(key), func() { Check(t.Remove(name, version)) }
}

// Key implements Store.
func (t *Token) Key(name string) (Fields, any) {
	if t.Faults != nil {
		return Fields{"uri": t.Faults.URI(name)}, Fields{"tag": IDTag}
	}
	return Fields{"uri": t.URI(name)}, Fields{"tag": IDTag}
}

// Env implements Store.
func (t *Token) Env() []string { return []string{t.Token.Env()} }

// Close implements Store.
func (t *Token) Close() { Check(os.RemoveAll(t.Dir)) }
