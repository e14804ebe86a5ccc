package awskms

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"strings"

	"github.com/aws/smithy-go"

	"github.com/sidesign/sidesign/backends"
	"github.com/sidesign/sidesign/backends/internal/cloud"
	"github.com/sidesign/sidesign/internal/fault"
)

// classify gives the kind of an SDK error, from calling a KMS operation on a resource.
func (c *client) classify(ctx context.Context, operation, resource string, err error) error {
	call := "kms:" + operation + " on " + resource
	if !strings.HasPrefix(resource, "arn:") {
		call += " in " + c.region
	}
	var identity cloud.IdentityError
	var refusal smithy.APIError
	var answer interface{ HTTPStatusCode() int }
	switch {
	case ctx.Err() != nil:
		return fmt.Errorf("%s: %w", call, ctx.Err())
	case errors.As(err, &identity):
		return identity
	case errors.As(err, &answer) && answer.HTTPStatusCode() == http.StatusTooManyRequests:
		return backends.Errorf(backends.ErrThrottled, "%s: %w", call, err)
	case strings.Contains(err.Error(), "and custom endpoint are not supported"):
		return backends.Errorf(backends.ErrUnavailable, "%s: %w\nhint: name the FIPS or dual-stack host itself in endpoint, and unset AWS_USE_FIPS_ENDPOINT and AWS_USE_DUALSTACK_ENDPOINT; or leave endpoint out", call, err)
	case !errors.As(err, &refusal):
		return backends.Errorf(backends.ErrUnavailable, "%s: %w", call, err)
	}
	cause := fmt.Errorf("%s: %w", call, refusal)
	switch refusal.ErrorCode() {
	case "NotFoundException", "DisabledException", "KMSInvalidStateException":
		return backends.Errorf(backends.ErrGone, "%w", cause)
	case "AccessDeniedException":
		// Each AWS key has its own policy.
		return fault.OfOneVersion(backends.Errorf(backends.ErrDenied, "%w\nhint: allow kms:%s on %s", cause, operation, policyResource(resource)))
	case "UnrecognizedClientException", "InvalidClientTokenId", "InvalidSignatureException", "IncompleteSignature", "IncompleteSignatureException":
		return cloud.Identity(backends.Errorf(backends.ErrDenied, "%w\nhint: AWS does not accept the agent's credentials; check them, and this machine's clock", cause))
	case "ExpiredTokenException":
		c.credentials.reject()
		return backends.Errorf(backends.ErrUnavailable, "%w\nhint: if this lasts, the credentials are of a kind that the agent cannot renew; give it a role", cause)
	case "ThrottlingException", "LimitExceededException":
		return backends.Errorf(backends.ErrThrottled, "%w\nhint: all callers in the account and region share the KMS request quota; raise it in Service Quotas", cause)
	case "ValidationException", "InvalidKeyUsageException", "UnsupportedOperationException", "InvalidArnException":
		return backends.Errorf(backends.ErrUnsignable, "%w", cause)
	}
	return backends.Errorf(backends.ErrUnavailable, "%s: %w", call, err)
}

// policyResource exists because naming an alias in a policy grants no use of its key.
func policyResource(id string) string {
	if strings.Contains(id, "alias/") {
		return "the key that " + id + " points to"
	}
	return id
}
