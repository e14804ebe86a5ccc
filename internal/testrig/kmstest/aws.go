package kmstest

import (
	"crypto/rsa"
	"fmt"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/sidesign/sidesign/internal/algorithm"
)

// The one region and access key that the AWS fake accepts.
const (
	AWSRegion    = "eu-west-1"
	AWSAccessKey = "FAKEACCESSKEYFORTESTS"
)

const arnPrefix = "arn:aws:kms:" + AWSRegion + ":111122223333:"

// AWS is a fake of AWS KMS: DescribeKey, GetPublicKey, ListResourceTags, Sign and GenerateMac.
type AWS struct {
	*Server
	http *http.Server

	state   sync.Mutex
	keys    map[string]*awsKey // by ARN
	aliases map[string]*awsAlias
}

type awsKey struct {
	arn, spec, usage string
	private          *algorithm.PrivateKey
	state            string
	tags             map[string]string
}

type awsAlias struct {
	arn, before string
	uses        int
	spreading   int // so many first uses alternate between the two
}

// StartAWS starts a fake with no keys.
func StartAWS() (*AWS, error) {
	server, err := listen()
	if err != nil {
		return nil, err
	}
	a := &AWS{Server: server, keys: map[string]*awsKey{}, aliases: map[string]*awsAlias{}}
	a.http = &http.Server{Handler: http.HandlerFunc(a.serve), ReadHeaderTimeout: time.Minute}
	go func() { _ = a.http.Serve(watchedListener{server.listener, server}) }() // it ends with Close
	return a, nil
}

// Close stops the fake and cuts its connections.
func (a *AWS) Close() { _ = a.http.Close() }

// Env returns NAME=VALUE pairs that lead the AWS SDK to this fake, and keep it from any real credentials.
func (a *AWS) Env() []string {
	return []string{
		"AWS_ACCESS_KEY_ID=" + AWSAccessKey, "AWS_SECRET_ACCESS_KEY=fake", "AWS_SESSION_TOKEN=",
		"AWS_REGION=" + AWSRegion, "AWS_ENDPOINT_URL=" + a.URL, "AWS_ENDPOINT_URL_KMS=" + a.URL,
		"AWS_IGNORE_CONFIGURED_ENDPOINT_URLS=false", "AWS_USE_FIPS_ENDPOINT=false", "AWS_USE_DUALSTACK_ENDPOINT=false",
		"AWS_EC2_METADATA_DISABLED=true", "AWS_PROFILE=", "AWS_DEFAULT_PROFILE=", "AWS_CA_BUNDLE=",
		"AWS_WEB_IDENTITY_TOKEN_FILE=", "AWS_CONTAINER_CREDENTIALS_FULL_URI=", "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI=",
		"AWS_CONFIG_FILE=" + os.DevNull, "AWS_SHARED_CREDENTIALS_FILE=" + os.DevNull,
	}
}

var awsSpecs = map[algorithm.KeyType]string{
	algorithm.Ed25519: "ECC_NIST_EDWARDS25519", algorithm.P256: "ECC_NIST_P256", algorithm.P384: "ECC_NIST_P384",
	algorithm.P521: "ECC_NIST_P521", algorithm.Secp256k1: "ECC_SECG_P256K1",
}

// AddKey adds an enabled signing key and returns its ARN. A secret becomes an HMAC_256 key.
func (a *AWS) AddKey(private *algorithm.PrivateKey) string {
	if key, ok := private.Crypto().(*rsa.PrivateKey); ok {
		return a.AddKeyAs(private, fmt.Sprintf("RSA_%d", key.N.BitLen()), "SIGN_VERIFY")
	}
	if private.Type() == algorithm.HMAC {
		return a.AddKeyAs(private, "HMAC_256", "GENERATE_VERIFY_MAC")
	}
	return a.AddKeyAs(private, awsSpecs[private.Type()], "SIGN_VERIFY")
}

// AddKeyAs is AddKey with a KeySpec and a KeyUsage of the caller's choice.
func (a *AWS) AddKeyAs(private *algorithm.PrivateKey, spec, usage string) string {
	a.state.Lock()
	defer a.state.Unlock()
	arn := fmt.Sprintf("%skey/00000000-0000-4000-8000-%012x", arnPrefix, len(a.keys)+1)
	a.keys[arn] = &awsKey{arn: arn, spec: spec, usage: usage, private: private, state: "Enabled", tags: map[string]string{}}
	return arn
}

// SetAlias creates or moves an alias, such as "alias/payouts".
func (a *AWS) SetAlias(alias, arn string) { a.SpreadAlias(alias, arn, 0) }

// SpreadAlias is SetAlias for a change that is still spreading: the next so many uses of the alias
// alternate between the new key and what was there before, beginning with the new key.
func (a *AWS) SpreadAlias(alias, arn string, uses int) {
	a.state.Lock()
	defer a.state.Unlock()
	moved := &awsAlias{arn: a.keys[arn].arn, spreading: uses}
	if old := a.aliases[alias]; old != nil {
		moved.before = old.arn
	}
	a.aliases[alias] = moved
}

// DeleteAlias deletes an alias.
func (a *AWS) DeleteAlias(alias string) {
	a.state.Lock()
	defer a.state.Unlock()
	delete(a.aliases, alias)
}

// SetTag sets a key's tag.
func (a *AWS) SetTag(arn, name, value string) {
	a.state.Lock()
	defer a.state.Unlock()
	a.keys[arn].tags[name] = value
}

// SetState sets a key's KeyState, such as "Enabled", "Disabled" or "PendingDeletion".
func (a *AWS) SetState(arn, state string) {
	a.state.Lock()
	defer a.state.Unlock()
	a.keys[arn].state = state
}

// resolve returns the ARN that id names, or "".
func (a *AWS) resolve(id string) string {
	a.state.Lock()
	defer a.state.Unlock()
	name := strings.TrimPrefix(id, arnPrefix)
	if alias := a.aliases[name]; alias != nil {
		if alias.uses++; alias.uses <= alias.spreading && alias.uses%2 == 0 {
			return alias.before
		}
		return alias.arn
	}
	for _, arn := range []string{id, arnPrefix + "key/" + id} {
		if a.keys[arn] != nil {
			return arn
		}
	}
	return ""
}
