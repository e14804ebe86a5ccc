package rig

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/internal/testrig/kmstest"
)

// IDTag is the tag under which stores keep a version's key id.
const IDTag = "provider-id"

// A Store is a backend as its operator sees it.
type Store interface {
	// Offers reports whether the backend has keys for an algorithm.
	Offers(alg algorithm.Algorithm) bool
	// Add takes the rotation steps that bring a version into the named key. It returns the
	// version's key id, and the last step for when it is no longer wanted.
	Add(name string, alg algorithm.Algorithm, key *algorithm.PrivateKey) (id string, retire func())
	// Key returns the named key's entry in a config, and the key_id of a profile that uses it.
	Key(name string) (key Fields, keyID any)
	Env() []string
	Close()
}

// idOf names a key as a provider might. GCP labels take no upper case.
func idOf(key *algorithm.PrivateKey) string {
	if key.Public() == nil {
		return "secret"
	}
	return "id-" + key.Public().Fingerprint()[:12]
}

func fitsCloudCurve(alg algorithm.Algorithm) bool {
	return slices.Contains(map[algorithm.KeyType][]algorithm.Hash{
		algorithm.Ed25519: {""}, algorithm.P256: {algorithm.SHA256}, algorithm.P384: {algorithm.SHA384}, algorithm.P521: {algorithm.SHA512},
		algorithm.Secp256k1: {algorithm.SHA256, algorithm.Keccak256, algorithm.EIP191},
	}[alg.Key], alg.Hash)
}

// Files is a Store in a folder.
type Files struct {
	Dir     string
	secrets []string
}

// Offers implements Store.
func (*Files) Offers(algorithm.Algorithm) bool { return true }

// Add implements Store.
func (f *Files) Add(name string, _ algorithm.Algorithm, key *algorithm.PrivateKey) (string, func()) {
	Replace(filepath.Join(f.Dir, name+".key"), keytest.File(key))
	if key.Public() == nil {
		f.secrets = append(f.secrets, name)
		return idOf(key), func() {}
	}
	return key.Public().Thumbprint(), func() {}
}

// Key implements Store.
func (f *Files) Key(name string) (Fields, any) {
	uri := "file:" + filepath.Join(f.Dir, name+".key")
	if slices.Contains(f.secrets, name) {
		uri += "?type=hmac"
	}
	return Fields{"uri": uri}, Fields{"derive": "jwk_thumbprint"}
}

// Env implements Store.
func (*Files) Env() []string { return nil }

// Close implements Store.
func (*Files) Close() {}

// AWS is a Store in the fake of AWS KMS.
type AWS struct {
	*kmstest.AWS
	// MoveAlias, if set, stands in for a plain SetAlias.
	MoveAlias func(alias, arn string)
}

// NewAWS starts the fake.
func NewAWS() *AWS { return &AWS{AWS: keytest.Must(kmstest.StartAWS())} }

// Offers implements Store.
func (*AWS) Offers(alg algorithm.Algorithm) bool {
	sha2 := slices.Contains([]algorithm.Hash{algorithm.SHA256, algorithm.SHA384, algorithm.SHA512}, alg.Hash)
	return fitsCloudCurve(alg) || alg.Key == algorithm.RSA && sha2 || alg.Key == algorithm.HMAC && (sha2 || alg.Hash == algorithm.SHA224)
}

// Add implements Store.
func (a *AWS) Add(name string, alg algorithm.Algorithm, key *algorithm.PrivateKey) (string, func()) {
	var arn string
	if alg.Key == algorithm.HMAC {
		arn = a.AddKeyAs(key, "HMAC_"+strings.TrimPrefix(string(alg.Hash), "sha"), "GENERATE_VERIFY_MAC")
	} else {
		arn = a.AddKey(key)
	}
	a.SetTag(arn, IDTag, idOf(key))
	if a.MoveAlias != nil {
		a.MoveAlias("alias/"+name, arn)
	} else {
		a.SetAlias("alias/"+name, arn)
	}
	return idOf(key), func() { a.SetState(arn, "Disabled") }
}

// Key implements Store.
func (a *AWS) Key(name string) (Fields, any) {
	return Fields{"uri": "awskms:alias/" + name, "endpoint": a.URL, "region": kmstest.AWSRegion}, Fields{"tag": IDTag}
}

// GCP is a Store in the fake of Cloud KMS.
type GCP struct{ *kmstest.GCP }

// NewGCP starts the fake.
func NewGCP() GCP { return GCP{keytest.Must(kmstest.StartGCP())} }

// Offers implements Store.
func (GCP) Offers(alg algorithm.Algorithm) bool {
	return fitsCloudCurve(alg) && alg.Key != algorithm.P521 || alg.Key == algorithm.HMAC && alg.Hash != algorithm.MD5 ||
		alg.Key == algorithm.RSA && (!alg.PSS || alg.Hash == algorithm.SHA256)
}

// Add implements Store.
func (g GCP) Add(name string, alg algorithm.Algorithm, key *algorithm.PrivateKey) (string, func()) {
	var version string
	switch name := kmstest.GCPKeys + name; {
	case alg.Key == algorithm.HMAC:
		version = g.AddVersionAs(name, key, "HMAC_"+strings.ToUpper(string(alg.Hash)), "SOFTWARE")
	case alg.PSS:
		version = g.AddVersionAs(name, key, "RSA_SIGN_PSS_2048_SHA256", "SOFTWARE")
	case alg.Key == algorithm.RSA && alg.Hash != algorithm.SHA256:
		version = g.AddVersionAs(name, key, "RSA_SIGN_RAW_PKCS1_2048", "SOFTWARE")
	default:
		version = g.AddVersion(name, key)
	}
	g.SetLabel(kmstest.GCPKeys+name, fmt.Sprintf("%s-v%s", IDTag, filepath.Base(version)), idOf(key))
	return idOf(key), func() { g.SetState(version, "DISABLED") }
}

// Key implements Store.
func (g GCP) Key(name string) (Fields, any) {
	return Fields{"uri": "gcpkms:" + kmstest.GCPKeys + name, "endpoint": g.URL}, Fields{"tag": IDTag}
}

// Env implements Store.
func (GCP) Env() []string { return nil }
