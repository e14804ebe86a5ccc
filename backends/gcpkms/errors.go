package gcpkms

import (
	"context"
	"fmt"
	"strings"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/backends/internal/cloud"
)

// An operation is a method of the service, with the right that it needs.
type operation struct{ method, right string }

const signRight = "cloudkms.cryptoKeyVersions.useToSign (in roles/cloudkms.signerVerifier)"

var (
	listVersions   = operation{"ListCryptoKeyVersions", "cloudkms.cryptoKeyVersions.list (in roles/cloudkms.viewer; a pinned version does without)"}
	getKey         = operation{"GetCryptoKey", "cloudkms.cryptoKeys.get (in roles/cloudkms.viewer)"}
	getPublicKey   = operation{"GetPublicKey", "cloudkms.cryptoKeyVersions.viewPublicKey (in roles/cloudkms.signerVerifier)"}
	asymmetricSign = operation{"AsymmetricSign", signRight}
	macSign        = operation{"MacSign", signRight}
)

func classify(ctx context.Context, op operation, resource string, err error) error {
	call := op.method + " on " + resource
	if ctx.Err() != nil {
		return fmt.Errorf("%s: %w", call, ctx.Err())
	}
	// The server is told the deadline, and may act on it before this process's timer does.
	if deadline, ok := ctx.Deadline(); ok && !time.Now().Before(deadline) {
		return fmt.Errorf("%s: %w", call, context.DeadlineExceeded)
	}
	// The SDK's wrapper spreads a status's details over several lines.
	if answer, ok := status.FromError(err); ok {
		err = answer.Err()
	}
	cause := fmt.Errorf("%s: %w", call, err)
	if isProjectOff(status.Convert(err)) {
		return cloud.Identity(backends.Errorf(backends.ErrDenied, "%w\nhint: enable the Cloud KMS API and billing in that project", cause))
	}
	switch status.Code(err) {
	case codes.NotFound, codes.FailedPrecondition:
		return backends.Errorf(backends.ErrGone, "%w", cause)
	case codes.PermissionDenied:
		key, _, _ := strings.Cut(resource, versionsPart) // versions have no policy of their own
		return backends.Errorf(backends.ErrDenied, "%w\nhint: grant %s on %s", cause, op.right, key)
	case codes.Unauthenticated:
		return cloud.Identity(backends.Errorf(backends.ErrDenied, "%w\nhint: Google does not accept the agent's credentials; check them, and this machine's clock", cause))
	case codes.ResourceExhausted:
		return backends.Errorf(backends.ErrThrottled, "%w\nhint: raise the Cloud KMS quota of the key's project; if it is the quota for reads, a longer refresh helps too", cause)
	case codes.InvalidArgument:
		// Only its text tells a request that was damaged on the way from one that is wrong.
		if text := strings.ToLower(status.Convert(err).Message()); !strings.Contains(text, "checksum") && !strings.Contains(text, "crc32c") {
			return backends.Errorf(backends.ErrUnsignable, "%w", cause)
		}
	}
	return backends.Errorf(backends.ErrUnavailable, "%w", cause)
}

// isProjectOff finds a refusal of the whole project, which comes under the codes of a disabled version or a missing right.
func isProjectOff(answer *status.Status) bool {
	if answer.Code() != codes.FailedPrecondition && answer.Code() != codes.PermissionDenied {
		return false
	}
	for _, detail := range answer.Details() {
		if info, ok := detail.(interface{ GetReason() string }); ok && (info.GetReason() == "SERVICE_DISABLED" || info.GetReason() == "BILLING_DISABLED") {
			return true
		}
	}
	// A key's name has no spaces, so it cannot hold either phrase.
	text := strings.ToLower(answer.Message())
	return strings.Contains(text, "has not been used in") || strings.Contains(text, "billing is disabled")
}
