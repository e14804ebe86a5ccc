package config

import "github.com/sidesign/sidesign/internal/algorithm"

const devConfig = `
keys: {ed25519: {}, p384: {}, rsa: {}}
profiles:
  blox: {scheme: blox, key: ed25519, key_id: dev, verify_keys: [ed25519], base_url: "https://api.blox.my"}
  offblocks: {scheme: offblocks, key: p384, key_id: dev, verify_keys: [p384], base_url: "https://api.offblocks.xyz"}
  straitsx: {scheme: straitsx, key: ed25519, key_id: dev, verify_keys: [ed25519], base_url: "https://api-sandbox.straitsx.com"}
  fintecture: {scheme: fintecture, key: rsa, key_id: dev, verify_keys: [rsa], base_url: "https://api.fintecture.com"}
  boxo: {scheme: boxo, key: rsa, options: {client_id: dev}, verify_keys: [rsa], base_url: "https://api.boxo.io"}
`

// Dev returns a config with one profile for each provider, and keys that exist only in memory.
func Dev() (*Config, error) {
	c, err := parse([]byte(devConfig), "dev", new(Sources))
	if err != nil {
		return nil, err
	}
	for name, key := range c.Keys {
		key.Throwaway = algorithm.KeyType(name)
	}
	return c, c.validate()
}
