package awskms

import (
	"testing"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/backends/internal/cloud/cloudtest"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/kmstest"
)

func service(t testing.TB) cloudtest.Service {
	fake := start(t)
	t.Setenv("AWS_MAX_ATTEMPTS", "5") // the environment must not bring the SDK's retries back
	t.Setenv("AWS_RETRY_MODE", "adaptive")
	return cloudtest.Service{Server: fake.Server, NewKey: func(private *algorithm.PrivateKey) (backends.Key, error) {
		return Open(fake.AddKey(private), backends.Options{})
	}}
}

func TestService(t *testing.T) {
	cloudtest.Run(t, service, map[kmstest.Fault]error{
		kmstest.Deny:     backends.ErrDenied,
		kmstest.Throttle: backends.ErrThrottled,
		kmstest.Fail:     backends.ErrUnavailable,
		kmstest.Expire:   backends.ErrUnavailable,
		kmstest.Misname:  backends.ErrUnavailable,
	})
}

func BenchmarkService(b *testing.B) { cloudtest.Benchmark(b, service) }
