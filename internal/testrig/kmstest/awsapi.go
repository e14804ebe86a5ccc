package kmstest

import (
	"encoding/asn1"
	"encoding/json"
	"fmt"
	"io"
	"maps"
	"math/big"
	"math/rand/v2"
	"net/http"
	"slices"
	"strconv"
	"strings"

	"github.com/decred/dcrd/dcrec/secp256k1/v4"

	"github.com/sidesign/sidesign/internal/algorithm"
)

const (
	awsMaxMessage = 4096
	pageSize      = 3 // far below the services', so that callers must page
)

type awsRequest struct {
	KeyID            string `json:"KeyId"`
	Message          []byte
	MessageType      string
	SigningAlgorithm string
	MacAlgorithm     string
	Marker           string
}

type awsAnswer = map[string]any

type awsError struct {
	Type    string `json:"__type"`
	Message string `json:"message"`
}

func awsErrorf(kind, format string, args ...any) *awsError {
	return &awsError{kind + "Exception", fmt.Sprintf(format, args...)}
}

var awsOperations = map[string]func(awsKey, awsRequest) (awsAnswer, *awsError){
	"DescribeKey": awsKey.describe, "GetPublicKey": awsKey.publicKey, "ListResourceTags": awsKey.listTags,
	"Sign": awsKey.sign, "GenerateMac": awsKey.generateMAC,
}

func (a *AWS) serve(w http.ResponseWriter, r *http.Request) {
	var body any
	body, refusal := a.answer(r)
	w.Header().Set("Content-Type", "application/x-amz-json-1.1")
	if refusal != nil {
		status := http.StatusBadRequest
		if refusal.Type == "KMSInternalException" {
			status = http.StatusInternalServerError
		}
		w.WriteHeader(status)
		body = refusal
	}
	_ = json.NewEncoder(w).Encode(body) // the caller may have left
}

func (a *AWS) answer(r *http.Request) (awsAnswer, *awsError) {
	op := strings.TrimPrefix(r.Header.Get("X-Amz-Target"), "TrentService.")
	body, err := io.ReadAll(r.Body)
	var request awsRequest
	switch authorization := r.Header.Get("Authorization"); {
	case r.Method != http.MethodPost || awsOperations[op] == nil:
		return nil, awsErrorf("UnknownOperation", "no operation %q", op)
	case err != nil || json.Unmarshal(body, &request) != nil:
		return nil, awsErrorf("Serialization", "the body is not the operation's JSON")
	case !strings.Contains(authorization, "Credential="+AWSAccessKey+"/"):
		return nil, awsErrorf("UnrecognizedClient", "unknown access key")
	case !strings.Contains(authorization, "/"+AWSRegion+"/kms/aws4_request"):
		return nil, awsErrorf("InvalidSignature", "the credential is scoped to another region")
	}
	arn := a.resolve(request.KeyID)
	fault := a.arrive(r.Context(), op, arn)
	switch {
	case fault == Throttle:
		return nil, awsErrorf("Throttling", "rate exceeded")
	case fault == Fail:
		return nil, awsErrorf("KMSInternal", "internal error")
	case fault == Expire:
		return nil, awsErrorf("ExpiredToken", "the security token has expired")
	case fault == Disown:
		return nil, awsErrorf("UnrecognizedClient", "the security token is invalid")
	case arn == "":
		return nil, awsErrorf("NotFound", "%s is not found", request.KeyID)
	case fault == Deny:
		return nil, awsErrorf("AccessDenied", "the caller is not authorized to perform this operation")
	}
	answer, refusal := awsOperations[op](a.snapshot(arn, fault == Misname), request)
	if fault == Forge || fault == Corrupt {
		for _, field := range []string{"Signature", "Mac"} {
			if bytes, ok := answer[field].([]byte); ok {
				answer[field] = damaged(bytes)
			}
		}
	}
	return answer, refusal
}

// snapshot copies a key, so that signing holds no lock.
func (a *AWS) snapshot(arn string, misnamed bool) awsKey {
	a.state.Lock()
	defer a.state.Unlock()
	key := *a.keys[arn]
	key.tags = maps.Clone(key.tags)
	if misnamed {
		key.arn = arnPrefix + "key/ffffffff-ffff-4fff-8fff-ffffffffffff"
	}
	return key
}

func (k awsKey) describe(awsRequest) (awsAnswer, *awsError) {
	return awsAnswer{"KeyMetadata": awsAnswer{
		"Arn": k.arn, "KeyId": strings.TrimPrefix(k.arn, arnPrefix+"key/"), "KeySpec": k.spec, "KeyUsage": k.usage,
		"KeyState": k.state, "Enabled": k.state == "Enabled",
	}}, nil
}

func (k awsKey) usable() *awsError {
	switch k.state {
	case "Enabled", "Updating":
		return nil
	case "Disabled":
		return awsErrorf("Disabled", "%s is disabled", k.arn)
	}
	return awsErrorf("KMSInvalidState", "%s is in state %s", k.arn, k.state)
}

func (k awsKey) publicKey(awsRequest) (awsAnswer, *awsError) {
	if refusal := k.usable(); refusal != nil {
		return nil, refusal
	}
	if k.private.Public() == nil {
		return nil, awsErrorf("UnsupportedOperation", "%s has no public key", k.arn)
	}
	return awsAnswer{"KeyId": k.arn, "KeySpec": k.spec, "KeyUsage": k.usage, "PublicKey": k.private.Public().SPKI()}, nil
}

func (k awsKey) listTags(request awsRequest) (awsAnswer, *awsError) {
	if strings.Contains(request.KeyID, "alias/") {
		return nil, awsErrorf("InvalidArn", "this operation takes no alias")
	}
	names, next, ok := page(slices.Sorted(maps.Keys(k.tags)), request.Marker)
	if !ok {
		return nil, awsErrorf("InvalidMarker", "unknown marker")
	}
	tags := []awsAnswer{}
	for _, name := range names {
		tags = append(tags, awsAnswer{"TagKey": name, "TagValue": k.tags[name]})
	}
	answer := awsAnswer{"Tags": tags, "Truncated": next != ""}
	if next != "" {
		answer["NextMarker"] = next
	}
	return answer, nil
}

// page returns the items from a token on, and the next token if there are more.
func page[T any](all []T, token string) (items []T, next string, ok bool) {
	start, err := strconv.Atoi(token)
	if token != "" && (err != nil || start < 0) {
		return nil, "", false
	}
	items = all[min(start, len(all)):]
	if len(items) > pageSize {
		return items[:pageSize], strconv.Itoa(start + pageSize), true
	}
	return items, "", true
}

func (k awsKey) accepts(request awsRequest, usage string) *awsError {
	if len(request.Message) < 1 || len(request.Message) > awsMaxMessage {
		return awsErrorf("Validation", "the message must have 1 to %d bytes", awsMaxMessage)
	}
	if k.usage != usage {
		return awsErrorf("InvalidKeyUsage", "%s has usage %s", k.arn, k.usage)
	}
	return k.usable()
}

var awsAlgorithms = map[string][]algorithm.Algorithm{
	"ED25519_SHA_512":           {{Key: algorithm.Ed25519}},
	"ECDSA_SHA_256":             {{Key: algorithm.P256, Hash: algorithm.SHA256}, {Key: algorithm.Secp256k1, Hash: algorithm.SHA256}},
	"ECDSA_SHA_384":             {{Key: algorithm.P384, Hash: algorithm.SHA384}},
	"ECDSA_SHA_512":             {{Key: algorithm.P521, Hash: algorithm.SHA512}},
	"RSASSA_PKCS1_V1_5_SHA_256": {{Key: algorithm.RSA, Hash: algorithm.SHA256}},
	"RSASSA_PKCS1_V1_5_SHA_384": {{Key: algorithm.RSA, Hash: algorithm.SHA384}},
	"RSASSA_PKCS1_V1_5_SHA_512": {{Key: algorithm.RSA, Hash: algorithm.SHA512}},
	"RSASSA_PSS_SHA_256":        {{Key: algorithm.RSA, Hash: algorithm.SHA256, PSS: true}},
	"RSASSA_PSS_SHA_384":        {{Key: algorithm.RSA, Hash: algorithm.SHA384, PSS: true}},
	"RSASSA_PSS_SHA_512":        {{Key: algorithm.RSA, Hash: algorithm.SHA512, PSS: true}},
}

func (k awsKey) sign(request awsRequest) (awsAnswer, *awsError) {
	if refusal := k.accepts(request, "SIGN_VERIFY"); refusal != nil {
		return nil, refusal
	}
	candidates := awsAlgorithms[request.SigningAlgorithm]
	at := slices.IndexFunc(candidates, func(alg algorithm.Algorithm) bool { return alg.Key == k.private.Type() })
	if at < 0 {
		return nil, awsErrorf("InvalidKeyUsage", "algorithm %s does not fit key spec %s", request.SigningAlgorithm, k.spec)
	}
	alg, input := candidates[at], request.Message
	switch {
	case request.MessageType == "" || request.MessageType == "RAW":
		input = alg.Input(input)
	case request.MessageType != "DIGEST" || alg.Key == algorithm.Ed25519:
		return nil, awsErrorf("Validation", "message type %s does not fit %s", request.MessageType, request.SigningAlgorithm)
	case len(input) != alg.Hash.Crypto().Size():
		return nil, awsErrorf("Validation", "the digest's length does not fit %s", request.SigningAlgorithm)
	}
	signature, err := k.private.Sign(alg, input)
	if err == nil && alg.Key == algorithm.Secp256k1 && rand.N(2) == 0 {
		signature.Bytes, err = highS(signature.Bytes) // the NIST curves' signer does so by itself
	}
	if err != nil {
		return nil, awsErrorf("KMSInternal", "%v", err)
	}
	return awsAnswer{"KeyId": k.arn, "Signature": signature.Bytes, "SigningAlgorithm": request.SigningAlgorithm}, nil
}

func highS(der []byte) ([]byte, error) {
	var pair struct{ R, S *big.Int }
	if _, err := asn1.Unmarshal(der, &pair); err != nil {
		return nil, err
	}
	pair.S.Sub(secp256k1.Params().N, pair.S)
	return asn1.Marshal(pair)
}

func (k awsKey) generateMAC(request awsRequest) (awsAnswer, *awsError) {
	if refusal := k.accepts(request, "GENERATE_VERIFY_MAC"); refusal != nil {
		return nil, refusal
	}
	bits := strings.TrimPrefix(k.spec, "HMAC_")
	if request.MacAlgorithm != "HMAC_SHA_"+bits {
		return nil, awsErrorf("InvalidKeyUsage", "algorithm %s does not fit key spec %s", request.MacAlgorithm, k.spec)
	}
	mac, err := k.private.Sign(algorithm.Algorithm{Key: algorithm.HMAC, Hash: algorithm.Hash("sha" + bits)}, request.Message)
	if err != nil {
		return nil, awsErrorf("KMSInternal", "%v", err)
	}
	return awsAnswer{"KeyId": k.arn, "Mac": mac.Bytes, "MacAlgorithm": request.MacAlgorithm}, nil
}
