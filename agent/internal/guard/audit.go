package guard

import (
	"context"
	"encoding/hex"
	"encoding/json"
	"errors"
	"time"

	"github.com/sidesign/sidesign/agent/internal/policy"
	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/suggest"
)

const (
	maxAuditedPath = 1024
	maxAuditedHost = 260
)

// An auditLine is all that is recorded of a request: nothing of its body, headers, query or signature.
// It starts as hclog's lines do, but does not go through hclog, which hides a failed write.
type auditLine struct {
	Level      string         `json:"@level"`
	Operation  string         `json:"@message"`
	Module     string         `json:"@module"`
	Time       string         `json:"@timestamp"`
	Profile    string         `json:"profile,omitzero"`
	Caller     *policy.Caller `json:"caller_uid,omitzero"`
	Method     string         `json:"method,omitzero"`
	Host       string         `json:"host,omitzero"`
	Path       string         `json:"path,omitzero"`
	Key        string         `json:"key,omitzero"`
	KeyID      string         `json:"key_id,omitzero"`
	KeyVersion string         `json:"key_version,omitzero"`
	BaseHash   string         `json:"base_sha256,omitzero"`
	Outcome    string         `json:"outcome"`
	Cause      string         `json:"cause,omitzero"`
	Duration   float64        `json:"duration_ms"`
}

// record writes a job's audit line and counts it. It returns the job's failure, which a success
// becomes if its line cannot be written.
func (a *Agent) record(ctx context.Context, j *job, failure *api.Error, start time.Time) *api.Error {
	end := time.Now()
	line := j.auditLine(failure)
	line.Time, line.Duration = end.Format("2006-01-02T15:04:05.000000Z07:00"), float64(end.Sub(start).Microseconds())/1000
	if failure != nil && failure.Code == api.Timeout && errors.Is(ctx.Err(), context.Canceled) {
		line.Outcome = "cancelled"
	}
	if err := json.NewEncoder(a.audit).Encode(line); err != nil && failure == nil {
		failure = refuse(api.Internal, "the audit line could not be written, so the result is withheld: %v", err)
		line.Outcome = string(failure.Code)
	}
	known := ""
	if j.profile != nil {
		known = j.profile.name
	}
	a.Metrics.Request(known, j.operation.name, line.Outcome, end.Sub(start), j.backend.Elapsed)
	return failure
}

func (j *job) auditLine(failure *api.Error) *auditLine {
	line := &auditLine{
		Level: "info", Operation: j.operation.name, Module: "audit", Profile: suggest.Clip(j.Request.Profile), Outcome: "ok",
		Key: j.key.Name, KeyID: j.key.ID, KeyVersion: j.key.Version, BaseHash: hex.EncodeToString(j.baseHash),
	}
	if j.Caller != policy.Anonymous {
		line.Caller = &j.Caller
	}
	if j.request != nil {
		host, path := j.request.URL().Host(), j.request.URL().Path()
		line.Method, line.Host, line.Path = suggest.Clip(j.request.Method()), host[:min(len(host), maxAuditedHost)], path[:min(len(path), maxAuditedPath)]
	}
	if failure != nil {
		line.Outcome = string(failure.Code)
		// Other messages describe the request, and may name places in its body.
		if failure.Code == api.Forbidden || failure.Code == api.Overloaded || failure.Code.Status() >= 500 {
			line.Cause = failure.Message
		}
	}
	return line
}
