package main

import (
	"context"
	"net/http"
	"os"
	"slices"
	"strconv"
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

// floor makes the round trips, signs a text as long as the profile's base, and checks the signature.
// Each text is new, as the agent's are: a CPU learns the branches of checking one signature over and over.
func floor(p *rig.Profile, sign direct, trips ...work) work {
	alg, size := p.Suite.Algorithm, 300
	if p.Suite.Provider == "straitsx" || p.Suite.Provider == "boxo" {
		size = kilobyte + 100
	}
	return func() func() {
		base := make([]byte, size)
		copy(base, strconv.FormatInt(references.Add(1), 10))
		var calls []func()
		for _, trip := range trips {
			calls = append(calls, trip())
		}
		return func() {
			for _, call := range calls {
				call()
			}
			input := alg.Input(base)
			if signature := sign(input); alg.Key != algorithm.HMAC {
				rig.Check(alg.Verify(p.Latest.Public(), input, signature))
			}
		}
	}
}

func inMemory(p *rig.Profile) direct {
	return func(input []byte) algorithm.Signature { return keytest.Must(p.Latest.Sign(p.Suite.Algorithm, input)) }
}

// onToken has as many sessions as the agent's default.
func onToken(token *rig.Token, p *rig.Profile) (_ direct, finalize func()) {
	name, value, _ := strings.Cut(token.Token.Env(), "=")
	rig.Check(os.Setenv(name, value))
	module, sessions := p11.New(token.Module), make(chan p11.SessionHandle, 8)
	rig.Check(module.Initialize())
	slots := keytest.Must(module.GetSlotList(true))
	slot := slots[slices.IndexFunc(slots, func(slot uint) bool { return keytest.Must(module.GetTokenInfo(slot)).Label == hsmtest.Label })]
	var session p11.SessionHandle
	for range cap(sessions) {
		session = keytest.Must(module.OpenSession(slot, p11.CKF_SERIAL_SESSION))
		sessions <- session
	}
	rig.Check(module.Login(session, p11.CKU_USER, hsmtest.PIN))
	rig.Check(module.FindObjectsInit(session, []*p11.Attribute{p11.NewAttribute(p11.CKA_LABEL, p.Name), p11.NewAttribute(p11.CKA_SIGN, true)}))
	found, _, err := module.FindObjects(session, 1)
	rig.Check(err)
	rig.Check(module.FindObjectsFinal(session))
	mechanism, special := map[algorithm.KeyType]uint{algorithm.Ed25519: cryptoki.MechanismEdDSA, algorithm.RSA: p11.CKM_RSA_PKCS, algorithm.HMAC: p11.CKM_SHA256_HMAC}[p.Suite.Key]
	if !special {
		mechanism = p11.CKM_ECDSA
	}
	return func(input []byte) algorithm.Signature {
		if p.Suite.Key == algorithm.RSA {
			input = keytest.Must(p.Suite.Hash.DigestInfo(input))
		}
		session := <-sessions
		defer func() { sessions <- session }()
		rig.Check(module.SignInit(session, []*p11.Mechanism{p11.NewMechanism(mechanism, nil)}, found[0]))
		return algorithm.Signature{Bytes: keytest.Must(module.Sign(session, input)), Form: algorithm.Raw}
	}, func() { rig.Check(module.Finalize()); module.Destroy() }
}

// onAWS signs with a P-256 key.
func onAWS(fake *rig.AWS, p *rig.Profile) direct {
	client := kms.New(kms.Options{
		Region: kmstest.AWSRegion, BaseEndpoint: &fake.URL, Credentials: credentials.NewStaticCredentialsProvider(kmstest.AWSAccessKey, "fake", ""),
		HTTPClient: awshttp.NewBuildableClient().WithTransportOptions(func(t *http.Transport) { t.MaxIdleConns, t.MaxIdleConnsPerHost = 512, 512 }),
	})
	return func(digest []byte) algorithm.Signature {
		return algorithm.Signature{Form: algorithm.DER, Bytes: keytest.Must(client.Sign(context.Background(), &kms.SignInput{
			KeyId: aws.String("alias/" + p.Name), Message: digest, MessageType: types.MessageTypeDigest, SigningAlgorithm: types.SigningAlgorithmSpecEcdsaSha256,
		})).Signature}
	}
}

// onGCP signs with a P-256 key.
func onGCP(fake rig.GCP, p *rig.Profile) direct {
	conn := keytest.Must(grpc.NewClient(strings.TrimPrefix(fake.URL, "http://"), grpc.WithTransportCredentials(insecure.NewCredentials())))
	client := keytest.Must(kmsapi.NewKeyManagementClient(context.Background(), option.WithGRPCConn(conn), option.WithoutAuthentication()))
	return func(digest []byte) algorithm.Signature {
		return algorithm.Signature{Form: algorithm.DER, Bytes: keytest.Must(client.AsymmetricSign(context.Background(), &kmspb.AsymmetricSignRequest{
			Name: kmstest.GCPKeys + p.Name + "/cryptoKeyVersions/1", Digest: &kmspb.Digest{Digest: &kmspb.Digest_Sha256{Sha256: digest}},
		})).Signature}
	}
}
