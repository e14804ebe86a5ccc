//go:build cgo

package cryptoki

import (
	"cmp"

	"github.com/miekg/pkcs11"

	"github.com/sidesign/sidesign/internal/fault"
)

// logIn runs in the token's turn.
func (c *connection) logIn(keeper PINKeeper) error {
	id := c.token.id
	info, err := c.token.life.tokenInfo(c.slot)
	switch {
	case err != nil:
		return err
	case info.Flags&pkcs11.CKF_USER_PIN_LOCKED != 0:
		return fault.Errorf(fault.ErrDenied, "the user PIN of token %q is locked\nhint: have the security officer unlock it", id.Label)
	case info.Flags&pkcs11.CKF_USER_PIN_FINAL_TRY != 0:
		return fault.Errorf(fault.ErrDenied, "token %q is on its final try, so no PIN is sent: a wrong one would lock it\nhint: log in once with the vendor's tool, which resets the count", id.Label)
	}
	objection := keeper(Login{id, info.Flags&pkcs11.CKF_USER_PIN_COUNT_LOW != 0}, func(pin string) Answer {
		answer := Answer{Verdict: NotJudged}
		// Noted inside the call, because one whose connection ends meanwhile has still used up a try.
		err = c.anchor.call("C_Login", func(api *pkcs11.Ctx) error {
			err := api.Login(c.anchor.handle, pkcs11.CKU_USER, pin)
			answer = judge(status("C_Login", err))
			return err
		})
		return answer
	})
	if hasStatus(err, pkcs11.CKR_USER_ALREADY_LOGGED_IN) {
		return nil
	}
	return cmp.Or(objection, err)
}

// judge takes a status for harmless only if it plainly says that the PIN was not compared.
func judge(err error) Answer {
	verdict := Unknown
	switch {
	case err == nil:
		return Answer{Verdict: Accepted}
	case hasStatus(err, pkcs11.CKR_PIN_INCORRECT, pkcs11.CKR_PIN_INVALID, pkcs11.CKR_PIN_LEN_RANGE):
		verdict = Refused
	case hasStatus(err, pkcs11.CKR_DEVICE_ERROR):
		verdict = DeviceFault
	case hasStatus(err, pkcs11.CKR_USER_ALREADY_LOGGED_IN, pkcs11.CKR_USER_ANOTHER_ALREADY_LOGGED_IN, pkcs11.CKR_USER_TOO_MANY_TYPES,
		pkcs11.CKR_PIN_EXPIRED, pkcs11.CKR_PIN_LOCKED, pkcs11.CKR_USER_PIN_NOT_INITIALIZED, pkcs11.CKR_SESSION_HANDLE_INVALID,
		pkcs11.CKR_SESSION_CLOSED, pkcs11.CKR_SESSION_COUNT, pkcs11.CKR_TOKEN_NOT_PRESENT, pkcs11.CKR_DEVICE_REMOVED,
		pkcs11.CKR_SLOT_ID_INVALID, pkcs11.CKR_CRYPTOKI_NOT_INITIALIZED):
		verdict = NotJudged
	}
	return Answer{verdict, nameOf(err)}
}
