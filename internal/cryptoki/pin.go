package cryptoki

import (
	"context"
	"crypto/sha256"
	"errors"
	"io/fs"
	"maps"
	"path/filepath"
	"slices"
	"sync"
	"time"

	"github.com/sidesign/sidesign/internal/fault"
	"github.com/sidesign/sidesign/internal/textfile"
)

// A TokenID outlasts slot numbers, the module's lives and its processes.
type TokenID struct{ Module, Label, Serial string }

// RealPath returns one name for all paths to a module. What is wrong with a path shows when it is loaded.
func RealPath(path string) string {
	if absolute, err := filepath.Abs(path); err == nil {
		path = absolute
	}
	if resolved, err := filepath.EvalSymlinks(path); err == nil {
		path = resolved
	}
	return path
}

// A Verdict is what the answer to a login says of the PIN.
type Verdict int

// The verdicts.
const (
	Unknown     Verdict = iota // a vague status, or no answer at all: it may have counted as a wrong PIN
	DeviceFault                // CKR_DEVICE_ERROR: most likely an outage, unless the token has been counting wrong PINs
	NotJudged
	Accepted
	Refused
)

// An Answer is a token's to one login.
type Answer struct {
	Verdict Verdict
	Status  string // its name, for messages
}

// A Login is one occasion to log in.
type Login struct {
	Token    TokenID
	Failures bool // the token has counted a wrong PIN since its last good login
}

// A PINKeeper calls try with the PIN, unless that is unwise. Its error is the login's, if the PIN is the cause.
type PINKeeper func(login Login, try func(pin string) Answer) error

type keeperKey struct{}

// WithPINKeeper has the logins made under ctx ask keeper, so that what is known of a PIN can outlive this process.
func WithPINKeeper(ctx context.Context, keeper PINKeeper) context.Context {
	return context.WithValue(ctx, keeperKey{}, keeper)
}

// KeeperOf returns the keeper that a login under ctx asks.
func KeeperOf(ctx context.Context, uri *URI) PINKeeper {
	if keeper, ok := ctx.Value(keeperKey{}).(PINKeeper); ok {
		return keeper
	}
	return uri.KeepPIN
}

// The pauses after answers that may have used up a try. Few tokens allow more than three.
const (
	firstLoginPause  = 2 * time.Second
	secondLoginPause = 5 * time.Minute
	mostDoublings    = 4
)

// A pinRecord is what one token has made of one PIN.
type pinRecord struct {
	sum     [sha256.Size]byte
	proven  bool // it has been accepted
	doubts  int  // the unclear answers since then
	last    Answer
	triedAt time.Time
}

// A pinSource is a file, or else a PIN given in a URI.
type pinSource struct {
	file   string
	inline [sha256.Size]byte
}

// A ledger has the PINs offered to one token. It is locked across a login, so that no two keys try a PIN at once.
type ledger struct {
	sync.Mutex
	bySource map[pinSource]*pinRecord
}

// ledgers outlives keys, reloads and the modules' lives, since a token locks after a few wrong PINs.
var ledgers sync.Map

// KeepPIN is the PINKeeper that reads the URI's PIN, and remembers every answer for as long as this process runs.
func (u *URI) KeepPIN(login Login, try func(pin string) Answer) error {
	stored, _ := ledgers.LoadOrStore(login.Token, &ledger{bySource: map[pinSource]*pinRecord{}})
	l := stored.(*ledger)
	l.Lock()
	defer l.Unlock()
	pin, source, err := u.readPIN(login.Token)
	if err != nil {
		return err
	}
	record := l.recall(source, sha256.Sum256([]byte(pin)))
	if err := record.objection(login.Token, source); err != nil {
		return err
	}
	switch answer := try(pin); {
	case answer.Verdict == Accepted:
		*record = pinRecord{sum: record.sum, proven: true, last: answer}
	case answer.Verdict == NotJudged, answer.Verdict == DeviceFault && record.proven && !login.Failures:
	default:
		record.doubts++
		record.last, record.triedAt = answer, time.Now()
		return record.objection(login.Token, source)
	}
	return nil
}

// recall notes what a source holds now. A PIN is remembered for as long as any source holds it.
func (l *ledger) recall(source pinSource, sum [sha256.Size]byte) *pinRecord {
	records := append(slices.Collect(maps.Values(l.bySource)), &pinRecord{sum: sum})
	record := records[slices.IndexFunc(records, func(r *pinRecord) bool { return r.sum == sum })]
	l.bySource[source] = record
	return record
}

// objection returns why the PIN must not be sent now, or nil.
func (r *pinRecord) objection(token TokenID, source pinSource) error {
	where := "the URI's pin-value"
	if source.file != "" {
		where = source.file
	}
	pause := firstLoginPause
	switch {
	case r.doubts == 0:
		return nil
	case r.last.Verdict == Refused:
		return fault.Errorf(fault.ErrDenied, "token %q refused the PIN (%s); it is not sent again until it changes, lest the token lock\nhint: put the right PIN in %s", token.Label, r.last.Status, where)
	case r.doubts > 1 && !r.proven && r.last.Verdict == Unknown:
		return fault.Errorf(fault.ErrDenied, "token %q has never taken the PIN, and its last answer (%s) is what some tokens give a wrong one; it is not sent again until it changes, lest the token lock\nhint: check the PIN in %s with the vendor's tool; if it is right, restart the agent", token.Label, r.last.Status, where)
	case r.doubts > 1:
		pause = secondLoginPause << min(r.doubts-2, mostDoublings)
	}
	if time.Since(r.triedAt) >= pause {
		return nil
	}
	return fault.Errorf(fault.ErrUnavailable, "a login to token %q ended in %s, which may have counted as a wrong PIN; the next waits for %s, lest the token lock\nhint: check the link to the HSM and the PIN in %s; a changed PIN is tried at once", token.Label, r.last.Status, pause, where)
}

func (u *URI) readPIN(token TokenID) (string, pinSource, error) {
	switch {
	case u.PINFile != "":
		pin, err := textfile.ReadLine(u.PINFile)
		if unopened, ok := errors.AsType[*fs.PathError](err); ok {
			// What names no file may be the PIN itself.
			err = fault.Errorf(fault.ErrDenied, "the file that pin-source names cannot be read: %w\nhint: pin-source takes the path of a file, not the PIN itself, so its value is not shown", unopened.Err)
		} else if err != nil {
			err = fault.Errorf(fault.ErrDenied, "the PIN cannot be read: %w", err)
		}
		return pin, pinSource{file: u.PINFile}, err
	case u.pin == "":
		return "", pinSource{}, fault.Errorf(fault.ErrDenied, "token %q needs a PIN\nhint: add &pin-source=file:PATH to the URI, and quote the URI in a shell", token.Label)
	}
	return u.pin, pinSource{inline: sha256.Sum256([]byte(u.pin))}, nil
}
