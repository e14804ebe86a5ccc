package keyring

import (
	"context"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/memkey"
)

// A throwaway is a key whose one version dies with the process.
type throwaway []backends.Version

func newThrowaway(keyType algorithm.KeyType) (backends.Key, error) {
	private, err := algorithm.Generate(keyType)
	if err != nil {
		return nil, err
	}
	return throwaway{inMemory("throwaway", private)}, nil
}

func inMemory(name string, private *algorithm.PrivateKey) backends.Version {
	return backends.Version{Name: name, Type: private.Type(), Public: private.Public(), Signer: memkey.Signer{Private: private}}
}

func (t throwaway) Versions(context.Context, backends.Query) ([]backends.Version, error) {
	return t, nil
}

func (throwaway) Close() error { return nil }
