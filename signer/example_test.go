package signer_test

import (
	"context"
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"os"
	"time"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/backends/file"
	"github.com/sidesign/sidesign/signer"
)

// This signs a request in process, with no agent, and so with none of its policy, rotation or audit.
// Packages awskms, gcpkms and pkcs11 have the same Open as package file.
func Example() {
	ctx, path := context.Background(), writeTrialKey()
	defer os.Remove(path)
	key := must(file.Open("file:"+path, backends.Options{Concurrency: 1}))
	defer key.Close()
	versions := must(key.Versions(ctx, backends.Query{}))
	if len(versions) == 0 || versions[0].Signer == nil {
		panic("the key has no version that signs")
	}
	version := versions[0]

	noOptions := func(any) error { return nil }
	scheme := must(must(signer.BuiltIn("blox")).Compile(noOptions))
	suite := must(scheme.Suite(version.Type))

	url := must(signer.ParseURL("https://api.blox.my/v1/checkout", nil))
	request := must(signer.NewRequest("POST", url, nil, []byte(`{"tokenId": "t-1", "amount": 15000}`), nil))
	now := time.Unix(1705900000, 0) // time.Now(), outside an example
	draft := must(must(scheme.Prepare(request, nil, rand.Reader)).Draft(suite, "key_123", now, rand.Reader))

	input := suite.Algorithm.Input(draft.Base)
	signature := must(version.Signer.Sign(ctx, suite.Algorithm, input))
	if err := suite.Algorithm.Verify(version.Public, input, signature); err != nil {
		panic(err)
	}
	result := must(draft.Finish(must(suite.Algorithm.Convert(version.Public, input, signature, suite.Form))))

	fmt.Println(result.Headers["Signature-Input"])
	fmt.Println(result.Headers["Signature"])
	fmt.Println(string(result.Body))
	// Output:
	// sig1=(@method @path content-digest content-type);created=1705900000;keyid="key_123";alg="ed25519"
	// sig1=:m9E9uTdabvrWzck0mnC83tPPSjkmzyeLizBMPwE+y4x4KQgZfJfFwInNubIrNM1UWZDxIur9n7dznnlGE5/kCA==:
	// {"amount":15000,"tokenId":"t-1"}
}

func writeTrialKey() (path string) {
	der := must(x509.MarshalPKCS8PrivateKey(ed25519.NewKeyFromSeed(make([]byte, ed25519.SeedSize))))
	out := must(os.CreateTemp("", "trial-*.pem"))
	defer out.Close()
	must(out.Write(pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: der})))
	return out.Name()
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}
