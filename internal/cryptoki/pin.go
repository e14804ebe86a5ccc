//go:build cgo

package cryptoki

import (
	"crypto/sha256"
	"sync"

	"github.com/miekg/pkcs11"

	"github.com/sidesign/sidesign/internal/fault"
	"github.com/sidesign/sidesign/internal/textfile"
)

// A pinSource is a file, or else a PIN given in a URI, as offered to one token.
type pinSource struct {
	token  tokenID
	file   string
	inline [sha256.Size]byte
}

type refusal struct {
	pin    [sha256.Size]byte
	status string
}

// refusals outlives keys, reloads and the module's lives, since a token locks after a few wrong PINs.
var refusals = struct {
	sync.Mutex
	bySource map[pinSource]refusal
}{bySource: map[pinSource]refusal{}}

// logIn runs in the token's turn, so that no two keys try a PIN at once.
func (c *connection) logIn(uri *URI) error {
	pin, source, err := readPIN(uri, c.token.id)
	if err != nil {
		return err
	}
	label, sum := c.token.id.label, sha256.Sum256([]byte(pin))
	if earlier, found := recallRefusal(source, sum); found {
		return earlier.explain(source)
	}
	info, err := c.token.life.tokenInfo(c.slot)
	switch {
	case err != nil:
		return err
	case info.Flags&pkcs11.CKF_USER_PIN_LOCKED != 0:
		return fault.Errorf(fault.ErrDenied, "the user PIN of token %q is locked\nhint: have the security officer unlock it", label)
	case info.Flags&pkcs11.CKF_USER_PIN_FINAL_TRY != 0:
		return fault.Errorf(fault.ErrDenied, "token %q is on its final try, so no PIN is sent: a wrong one would lock it\nhint: log in once with the vendor's tool, which resets the count", label)
	}
	var refused *refusal
	err = c.anchor.call("C_Login", func(api *pkcs11.Ctx) error {
		err := api.Login(c.anchor.handle, pkcs11.CKU_USER, pin)
		// Noted here, because an answer that comes after the end of the life has still used up a try.
		if answer := status("C_Login", err); hasStatus(answer, pkcs11.CKR_PIN_INCORRECT, pkcs11.CKR_PIN_INVALID, pkcs11.CKR_PIN_LEN_RANGE) {
			refused = &refusal{sum, nameOf(answer)}
			refusals.Lock()
			defer refusals.Unlock()
			refusals.bySource[source] = *refused
		}
		return err
	})
	switch {
	case refused != nil:
		return refused.explain(source)
	case hasStatus(err, pkcs11.CKR_USER_ALREADY_LOGGED_IN):
		return nil
	}
	return err
}

func readPIN(uri *URI, id tokenID) (string, pinSource, error) {
	source := pinSource{token: id, file: uri.PINFile}
	switch {
	case uri.PINFile != "":
		pin, err := textfile.ReadLine(uri.PINFile)
		if err != nil {
			return "", source, fault.Errorf(fault.ErrDenied, "the PIN cannot be read: %w", err)
		}
		return pin, source, nil
	case uri.pin == "":
		return "", source, fault.Errorf(fault.ErrDenied, "token %q needs a PIN\nhint: add &pin-source=file:PATH to the URI, and quote the URI in a shell", id.label)
	}
	source.inline = sha256.Sum256([]byte(uri.pin))
	return uri.pin, source, nil
}

// recallRefusal notes what a source holds now. A PIN stays refused for as long as any source holds it.
func recallRefusal(source pinSource, pin [sha256.Size]byte) (refusal, bool) {
	refusals.Lock()
	defer refusals.Unlock()
	for other, earlier := range refusals.bySource {
		if other.token == source.token && earlier.pin == pin {
			refusals.bySource[source] = earlier
			return earlier, true
		}
	}
	delete(refusals.bySource, source)
	return refusal{}, false
}

func (r refusal) explain(source pinSource) error {
	where := "the URI's pin-value"
	if source.file != "" {
		where = source.file
	}
	return fault.Errorf(fault.ErrDenied, "token %q refused the PIN (%s); it is not sent again until it changes, lest the token lock\nhint: put the right PIN in %s", source.token.label, r.status, where)
}
