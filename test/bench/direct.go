package main

import (
	"context"
	"net/http"
	"slices"
	"strings"

	kmsapi "cloud.google.com/go/kms/apiv1"
	"cloud.google.com/go/kms/apiv1/kmspb"
	"github.com/aws/aws-sdk-go-v2/aws"
	awshttp "github.com/aws/aws-sdk-go-v2/aws/transport/http"
	"github.com/aws/aws-sdk-go-v2/credentials"
	"github.com/aws/aws-sdk-go-v2/service/kms"
	"github.com/aws/aws-sdk-go-v2/service/kms/types"
	p11 "github.com/miekg/pkcs11"
	"google.golang.org/api/option"
	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/cryptoki"
	"github.com/sidesign/sidesign/internal/testrig/hsmtest"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/internal/testrig/kmstest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

// A direct signs through a backend's own library, with none of sidesign between.
type direct func(input []byte) algorithm.Signature

// sessionCount is the agent's default.
const sessionCount = 8

func onToken(path string, alg algorithm.Algorithm) direct {
	module, sessions := p11.New(path), make(chan p11.SessionHandle, sessionCount)
	rig.Check(module.Initialize())
	slots := keytest.Must(module.GetSlotList(true))
	slot := slots[slices.IndexFunc(slots, func(slot uint) bool { return keytest.Must(module.GetTokenInfo(slot)).Label == hsmtest.Label })]
	var session p11.SessionHandle
	for range cap(sessions) {
		session = keytest.Must(module.OpenSession(slot, p11.CKF_SERIAL_SESSION))
		sessions <- session
	}
	rig.Check(module.Login(session, p11.CKU_USER, hsmtest.PIN))
	rig.Check(module.FindObjectsInit(session, []*p11.Attribute{p11.NewAttribute(p11.CKA_LABEL, profileName), p11.NewAttribute(p11.CKA_SIGN, true)}))
	found, _, err := module.FindObjects(session, 1)
	rig.Check(err)
	rig.Check(module.FindObjectsFinal(session))
	mechanism, special := map[algorithm.KeyType]uint{algorithm.Ed25519: cryptoki.MechanismEdDSA, algorithm.RSA: p11.CKM_RSA_PKCS, algorithm.HMAC: p11.CKM_SHA256_HMAC}[alg.Key]
	if !special {
		mechanism = p11.CKM_ECDSA
	}
	return func(input []byte) algorithm.Signature {
		if alg.Key == algorithm.RSA {
			input = keytest.Must(alg.Hash.DigestInfo(input))
		}
		session := <-sessions
		defer func() { sessions <- session }()
		rig.Check(module.SignInit(session, []*p11.Mechanism{p11.NewMechanism(mechanism, nil)}, found[0]))
		return algorithm.Signature{Bytes: keytest.Must(module.Sign(session, input)), Form: algorithm.Raw}
	}
}

// onAWS signs with a P-256 key.
func onAWS(endpoint string) direct {
	client := kms.New(kms.Options{
		Region: kmstest.AWSRegion, BaseEndpoint: &endpoint, Credentials: credentials.NewStaticCredentialsProvider(kmstest.AWSAccessKey, "fake", ""),
		HTTPClient: awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) { t.MaxIdleConns, t.MaxIdleConnsPerHost = 512, 512 }),
	})
	return func(digest []byte) algorithm.Signature {
		return algorithm.Signature{Form: algorithm.DER, Bytes: keytest.Must(client.Sign(context.Background(), &kms.SignInput{
			KeyId: aws.String("alias/" + profileName), Message: digest, MessageType: types.MessageTypeDigest, SigningAlgorithm: types.SigningAlgorithmSpecEcdsaSha256,
		})).Signature}
	}
}

// onGCP signs with a P-256 key.
func onGCP(endpoint string) direct {
	conn := keytest.Must(grpc.NewClient(strings.TrimPrefix(endpoint, "http://"), grpc.WithTransportCredentials(insecure.NewCredentials())))
	client := keytest.Must(kmsapi.NewKeyManagementClient(context.Background(), option.WithGRPCConn(conn), option.WithoutAuthentication()))
	return func(digest []byte) algorithm.Signature {
		return algorithm.Signature{Form: algorithm.DER, Bytes: keytest.Must(client.AsymmetricSign(context.Background(), &kmspb.AsymmetricSignRequest{
			Name: kmstest.GCPKeys + profileName + "/cryptoKeyVersions/1", Digest: &kmspb.Digest{Digest: &kmspb.Digest_Sha256{Sha256: digest}},
		})).Signature}
	}
}
