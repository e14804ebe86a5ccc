// Package api holds the JSON types and error codes of the agent's socket API. openapi.yaml, beside
// this file, describes the same API for other languages.
//
// Fields and codes may be added in later releases. None is removed or changes its meaning.
package api

import "encoding/json"

// A Request describes an HTTP request to POST /v1/sign or POST /v1/verify.
// At most one of Body, BodyBase64 and BodyDigest is set.
type Request struct {
	Profile string              `json:"profile"`
	Method  string              `json:"method"`
	URL     string              `json:"url"`
	Headers map[string][]string `json:"headers,omitempty"`
	// Body is a JSON string that holds the body's text, or a JSON object or array that is the body.
	Body json.RawMessage `json:"body,omitempty"`
	// BodyBase64 is the body's bytes, whatever they are.
	BodyBase64 []byte `json:"body_base64,omitempty"`
	// BodyDigest maps "sha-256" or "sha-512" to that digest of the body.
	BodyDigest map[string][]byte `json:"body_digest,omitempty"`
	// Explain asks for the signed text in the answer.
	Explain bool `json:"explain,omitempty"`
	// DryRun asks POST /v1/sign for the policy's verdict alone: nothing is signed and nothing is charged.
	DryRun bool `json:"dry_run,omitempty"`
}

// Signed is the answer of POST /v1/sign.
type Signed struct {
	// Headers are to be set on the request, each replacing any of that name.
	Headers map[string]string `json:"headers"`
	// Body, unless empty, is to be sent in place of the body that was given.
	Body string `json:"body,omitempty"`
	// URL, unless empty, is to be used in place of the URL that was given.
	URL      string   `json:"url,omitempty"`
	Key      Key      `json:"key"`
	Warnings []string `json:"warnings,omitempty"`
	// Unconfirmed names the defaults in force that no source of the provider's confirms. It comes with the Explanation.
	Unconfirmed []string `json:"unconfirmed,omitempty"`
	// Verdict comes with a dry run, whose Headers and Key are empty.
	Verdict *Verdict `json:"verdict,omitempty"`
	Explanation
}

// A Verdict is what the policy makes of a dry run. A request that it refuses gets the Error that a
// real one would, unless allow.enforce is false.
type Verdict struct {
	Allowed bool   `json:"allowed"`
	Rule    string `json:"rule,omitempty"`   // the rule that decided, or else the nearest
	Reason  string `json:"reason,omitempty"` // why it is not allowed
}

// Verified is the answer of POST /v1/verify. A request that is not valid gets an Error instead.
type Verified struct {
	Valid bool `json:"valid"`
	Key   Key  `json:"key"`
	// Warnings say what the signature does not prove, such as its age.
	Warnings []string `json:"warnings,omitempty"`
	Explanation
}

// An Explanation is the signed text, present when Request.Explain was set.
type Explanation struct {
	Base       string `json:"base,omitempty"`
	BaseBase64 []byte `json:"base_base64,omitempty"` // in place of Base, when it is not UTF-8
}

// Key says which key made a signature.
type Key struct {
	// Name is the key's name in the agent's config.
	Name string `json:"name"`
	// ID is the name under which the provider knows the key. In Verified it is the sender's own
	// claim, and is present only if the signature covers it.
	ID          string `json:"id,omitempty"`
	Version     string `json:"version"`
	Fingerprint string `json:"fingerprint,omitempty"` // hex SHA-256 of the SPKI; absent for HMAC
	Algorithm   string `json:"algorithm,omitempty"`
	// Replica names the replica that signs in the key's place.
	Replica string `json:"replica,omitempty"`
}

// The states of a KeyVersion.
const (
	StateActive  = "active"
	StateStandby = "standby"
	// StateUnusable is shown only by the command sidesign keys URI.
	StateUnusable = "unusable"
)

// A KeyVersion is one version of a profile's key.
type KeyVersion struct {
	Key
	State        string `json:"state"`
	PublicKeyPEM string `json:"public_key_pem,omitempty"`
	Address      string `json:"address,omitempty"` // secp256k1 only
	// Problem says why the profile could not sign with this version.
	Problem string `json:"problem,omitempty"`
}

// Profile is the answer of GET /v1/profiles/NAME.
type Profile struct {
	Name   string       `json:"name"`
	Scheme string       `json:"scheme"`
	Keys   []KeyVersion `json:"keys"`
	// Replicas lists, by version, the replicas that hold it too.
	Replicas map[string][]string `json:"replicas,omitempty"`
	// Held says why the profile signs with a later version than the first in its key's order.
	Held string `json:"held,omitempty"`
	// Problem says why the profile cannot sign.
	Problem string `json:"problem,omitempty"`
}

// Profiles is the answer of GET /v1/profiles.
type Profiles struct {
	Profiles []Profile `json:"profiles"`
}

// Health is the answer of GET /healthz and GET /readyz.
type Health struct {
	Status string `json:"status"` // "ok"
}
