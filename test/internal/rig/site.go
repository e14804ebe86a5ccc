package rig

import (
	"context"
	"maps"
	"net/http"
	"sync"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
)

// PayoutURL is a URL with the things in it that HTTP libraries like to change.
const PayoutURL = "https://api.example.com/v1/users/a%40b/payouts?z=1&page[size]=20&a=%2f"

// A Site is an agent with its config.
type Site struct {
	*Agent
	Config, Keys, Profiles Fields
}

// NewSite returns a site with no profiles, not yet started.
func NewSite(binary string) *Site {
	s := &Site{Agent: NewAgent(binary), Keys: Fields{}, Profiles: Fields{}}
	s.Config = Fields{"keys": s.Keys, "profiles": s.Profiles}
	return s
}

// A Profile is one entry under profiles, with the key of the same name.
type Profile struct {
	Name         string
	Suite        Suite
	Fields, Key  Fields
	Latest       *algorithm.PrivateKey
	ID           string // of the latest version
	RetireLatest func()

	site   *Site
	store  Store
	onFile sync.Map // the provider's keys, by id
}

// AddProfile puts a new key into a store, and both it and a profile that signs with it into the config.
func (s *Site) AddProfile(name string, suite Suite, store Store, fields Fields) *Profile {
	p := &Profile{Name: name, Suite: suite, site: s, store: store}
	p.AddVersion(keytest.New(suite.Key))
	key, keyID := store.Key(name)
	p.Key, p.Fields = key, suite.Profile(name, keyID)
	maps.Copy(p.Fields, fields)
	s.Keys[name], s.Profiles[name], s.Env = p.Key, p.Fields, append(s.Env, store.Env()...)
	return p
}

// ShareKey adds a profile that signs with p's key, which must stay at its present version.
func (p *Profile) ShareKey(name string, suite Suite) *Profile {
	_, keyID := p.store.Key(p.Name)
	other := &Profile{Name: name, Suite: suite, Fields: suite.Profile(p.Name, keyID), site: p.site}
	other.register(p.ID, p.Latest)
	p.site.Profiles[name] = other.Fields
	return other
}

// Serve writes the config, starts the agent and waits until it is ready.
func (s *Site) Serve() {
	s.Configure(s.Config)
	s.Start("/readyz")
}

// AddVersion registers a key with the provider, then brings it into the store. It returns the step that retires the one before.
func (p *Profile) AddVersion(key *algorithm.PrivateKey) (retireEarlier func()) {
	p.register(idOf(key), key)
	if key.Public() != nil {
		p.register(key.Public().Thumbprint(), key)
	}
	p.Latest, retireEarlier = key, p.RetireLatest
	p.ID, p.RetireLatest = p.store.Add(p.Name, p.Suite.Algorithm, key)
	return retireEarlier
}

// Pay has a POST signed and checks it as the provider would. It returns the key id that the request named.
func (p *Profile) Pay(ctx context.Context, body []byte) (id string, err error) {
	sent, err := p.site.Sign(ctx, p.Name, http.MethodPost, PayoutURL, body)
	if err != nil {
		return "", err
	}
	return p.Verify(sent)
}
