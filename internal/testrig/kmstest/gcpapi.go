package kmstest

import (
	"context"
	"crypto/rsa"
	"hash/crc32"
	"maps"
	"slices"
	"strings"

	"cloud.google.com/go/kms/apiv1/kmspb"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/wrapperspb"

	"github.com/sidesign/sidesign/internal/algorithm"
)

type gcpService struct {
	kmspb.UnimplementedKeyManagementServiceServer
	fake *GCP
}

var gcpRefusals = map[Fault]error{
	Deny:      status.Error(codes.PermissionDenied, "permission denied on the resource, or it may not exist"),
	Throttle:  status.Error(codes.ResourceExhausted, "quota exceeded"),
	Fail:      status.Error(codes.Unavailable, "the service is currently unavailable"),
	SwitchOff: status.Error(codes.FailedPrecondition, "Google Cloud KMS API has not been used in project 1234 before, or it is disabled"),
	Disown:    status.Error(codes.Unauthenticated, "the request had invalid credentials"),
	Expire:    status.Error(codes.Unauthenticated, "the request had invalid credentials"),
}

// answered is the name that an answer carries.
func (f Fault) answered(name string) string {
	if f == Misname {
		return strings.Replace(name, "/cryptoKeys/", "/cryptoKeys/other-", 1)
	}
	return name
}

// sent returns an answer's payload and its checksum.
func (f Fault) sent(payload []byte) ([]byte, *wrapperspb.Int64Value) {
	switch f {
	case Forge:
		payload = damaged(payload)
	case Corrupt:
		return damaged(payload), crc32c(payload)
	}
	return payload, crc32c(payload)
}

// received checks a request's payload against its checksum, which is optional.
func (f Fault) received(payload []byte, sum *wrapperspb.Int64Value) (verified bool, err error) {
	if f == CorruptRequest {
		payload = damaged(payload)
	}
	if sum == nil || f == DropChecksum {
		return false, nil
	}
	if sum.GetValue() != crc32c(payload).GetValue() {
		return false, status.Error(codes.InvalidArgument, "the checksum does not match the data")
	}
	return true, nil
}

func crc32c(data []byte) *wrapperspb.Int64Value {
	return wrapperspb.Int64(int64(crc32.Checksum(data, crc32.MakeTable(crc32.Castagnoli))))
}

// key begins a call on a key, and returns copies of its labels and versions.
func (s *gcpService) key(ctx context.Context, op, name string) (map[string]string, []gcpVersion, Fault, error) {
	fault := s.fake.arrive(ctx, op, name)
	if err := gcpRefusals[fault]; err != nil {
		return nil, nil, fault, err
	}
	s.fake.state.Lock()
	defer s.fake.state.Unlock()
	key := s.fake.keys[name]
	if key == nil {
		return nil, nil, fault, status.Errorf(codes.NotFound, "%s not found", name)
	}
	var versions []gcpVersion
	for _, version := range key.versions {
		versions = append(versions, *version)
	}
	return maps.Clone(key.labels), versions, fault, nil
}

// version begins a call on a version, which must be enabled and have an algorithm that starts in one of these ways.
func (s *gcpService) version(ctx context.Context, op, name string, families ...string) (gcpVersion, Fault, error) {
	fault := s.fake.arrive(ctx, op, name)
	s.fake.state.Lock()
	defer s.fake.state.Unlock()
	version, err := s.fake.versions[name], gcpRefusals[fault]
	switch {
	case err != nil:
	case !strings.Contains(name, gcpVersions):
		err = status.Errorf(codes.InvalidArgument, "%s is not the name of a version", name)
	case version == nil:
		err = status.Errorf(codes.NotFound, "%s not found", name)
	case !slices.ContainsFunc(families, func(family string) bool { return strings.HasPrefix(version.spec.String(), family) }):
		err = status.Errorf(codes.FailedPrecondition, "the key's purpose does not allow %s", op)
	case version.state != kmspb.CryptoKeyVersion_ENABLED:
		err = status.Errorf(codes.FailedPrecondition, "%s is not enabled, but %s", name, version.state)
	default:
		return *version, fault, nil
	}
	return gcpVersion{}, fault, err
}

func (s *gcpService) GetCryptoKey(ctx context.Context, request *kmspb.GetCryptoKeyRequest) (*kmspb.CryptoKey, error) {
	labels, _, fault, err := s.key(ctx, "GetCryptoKey", request.GetName())
	if err != nil {
		return nil, err
	}
	return &kmspb.CryptoKey{Name: fault.answered(request.GetName()), Labels: labels}, nil
}

func (s *gcpService) ListCryptoKeyVersions(ctx context.Context, request *kmspb.ListCryptoKeyVersionsRequest) (*kmspb.ListCryptoKeyVersionsResponse, error) {
	_, versions, fault, err := s.key(ctx, "ListCryptoKeyVersions", request.GetParent())
	switch {
	case err != nil:
		return nil, err
	case request.GetFilter() == "state=ENABLED":
		versions = slices.DeleteFunc(versions, func(v gcpVersion) bool { return v.state != kmspb.CryptoKeyVersion_ENABLED })
	case request.GetFilter() != "":
		return nil, status.Error(codes.InvalidArgument, "unknown filter")
	}
	if request.GetOrderBy() != "name" {
		// No order is promised unless one is asked for; this one puts 10 before 2.
		slices.SortFunc(versions, func(a, b gcpVersion) int { return strings.Compare(a.name, b.name) })
	}
	answer := &kmspb.ListCryptoKeyVersionsResponse{}
	versions, next, ok := page(versions, request.GetPageToken())
	if !ok {
		return nil, status.Error(codes.InvalidArgument, "unknown page token")
	}
	answer.NextPageToken = next
	for _, v := range versions {
		answer.CryptoKeyVersions = append(answer.CryptoKeyVersions,
			&kmspb.CryptoKeyVersion{Name: fault.answered(v.name), State: v.state, Algorithm: v.spec, ProtectionLevel: v.level})
	}
	return answer, nil
}

func (s *gcpService) GetPublicKey(ctx context.Context, request *kmspb.GetPublicKeyRequest) (*kmspb.PublicKey, error) {
	v, fault, err := s.version(ctx, "GetPublicKey", request.GetName(), "EC_", "RSA_")
	if err != nil {
		return nil, err
	}
	pem := v.private.Public().PEM()
	answer := &kmspb.PublicKey{Name: fault.answered(v.name), Algorithm: v.spec, ProtectionLevel: v.level, Pem: pem, PemCrc32C: crc32c([]byte(pem))}
	if fault == Corrupt {
		answer.Pem += "\n"
	}
	return answer, nil
}

// hash reads the hash from the end of the algorithm's name.
func (v gcpVersion) hash() algorithm.Hash {
	_, bits, found := strings.Cut(v.spec.String(), "_SHA")
	if !found {
		return ""
	}
	return algorithm.Hash("sha" + bits)
}

func (v gcpVersion) takes(data []byte) error {
	limit := 64 << 10
	if v.level == kmspb.ProtectionLevel_HSM {
		limit = 16 << 10
	}
	if len(data) == 0 || len(data) > limit {
		return status.Errorf(codes.InvalidArgument, "data must have 1 to %d bytes", limit)
	}
	return nil
}

// input returns what the version's algorithm signs, with the checksum that came for it.
func (v gcpVersion) input(request *kmspb.AsymmetricSignRequest) ([]byte, *wrapperspb.Int64Value, error) {
	data, digest, hash := request.GetData(), request.GetDigest(), v.hash()
	if digest == nil {
		return data, request.GetDataCrc32C(), v.takes(data)
	}
	sum := map[algorithm.Hash][]byte{
		algorithm.SHA256: digest.GetSha256(), algorithm.SHA384: digest.GetSha384(), algorithm.SHA512: digest.GetSha512(),
	}[hash]
	if len(data) > 0 || sum == nil || len(sum) != hash.Crypto().Size() {
		return nil, nil, status.Errorf(codes.InvalidArgument, "the digest does not fit %s, or came with data", v.spec)
	}
	return sum, request.GetDigestCrc32C(), nil
}

func (v gcpVersion) sign(input []byte, isDigest bool) ([]byte, error) {
	if key, ok := v.private.Crypto().(*rsa.PrivateKey); ok && v.hash() == "" {
		return rsa.SignPKCS1v15(nil, key, 0, input)
	}
	alg := algorithm.Algorithm{Key: v.private.Type(), Hash: v.hash(), PSS: strings.Contains(v.spec.String(), "_PSS_")}
	if !isDigest {
		input = alg.Input(input)
	}
	signature, err := v.private.Sign(alg, input)
	return signature.Bytes, err
}

func (s *gcpService) AsymmetricSign(ctx context.Context, request *kmspb.AsymmetricSignRequest) (*kmspb.AsymmetricSignResponse, error) {
	v, fault, err := s.version(ctx, "AsymmetricSign", request.GetName(), "EC_SIGN_", "RSA_SIGN_")
	if err != nil {
		return nil, err
	}
	input, sum, err := v.input(request)
	if err != nil {
		return nil, err
	}
	verified, err := fault.received(input, sum)
	if err != nil {
		return nil, err
	}
	isDigest := request.GetDigest() != nil
	signature, err := v.sign(input, isDigest)
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	answer := &kmspb.AsymmetricSignResponse{
		Name: fault.answered(v.name), ProtectionLevel: v.level,
		VerifiedDigestCrc32C: verified && isDigest, VerifiedDataCrc32C: verified && !isDigest,
	}
	answer.Signature, answer.SignatureCrc32C = fault.sent(signature)
	return answer, nil
}

func (s *gcpService) MacSign(ctx context.Context, request *kmspb.MacSignRequest) (*kmspb.MacSignResponse, error) {
	v, fault, err := s.version(ctx, "MacSign", request.GetName(), "HMAC_")
	if err != nil {
		return nil, err
	}
	if err := v.takes(request.GetData()); err != nil {
		return nil, err
	}
	answer := &kmspb.MacSignResponse{Name: fault.answered(v.name), ProtectionLevel: v.level}
	if answer.VerifiedDataCrc32C, err = fault.received(request.GetData(), request.GetDataCrc32C()); err != nil {
		return nil, err
	}
	mac, err := v.sign(request.GetData(), false)
	if err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	answer.Mac, answer.MacCrc32C = fault.sent(mac)
	return answer, nil
}
