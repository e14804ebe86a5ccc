//go:build cgo

package cryptoki

import (
	"fmt"
	"strconv"
	"strings"
	"sync"

	"github.com/miekg/pkcs11"

	"github.com/sidesign/sidesign/internal/fault"
)

// A token is what all keys on it share within a life, since a login covers the whole process.
type token struct {
	life *life
	id   TokenID

	turn       sync.Mutex // guards connection, and is held while sessions are opened or closed
	connection *connection
	working    sync.Mutex // held through each piece of work, where the token WorksAlone
}

type slot struct {
	number uint
	info   pkcs11.TokenInfo
}

func (l *life) tokenIn(s slot) *token {
	id := TokenID{l.path, s.info.Label, s.info.SerialNumber}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.tokens[id] == nil {
		l.tokens[id] = &token{life: l, id: id}
	}
	return l.tokens[id]
}

// findSlot returns the one slot whose token fits the URI.
func (l *life) findSlot(uri *URI) (slot, error) {
	var numbers []uint
	err := l.call("C_GetSlotList", func(api *pkcs11.Ctx) (err error) {
		numbers, err = api.GetSlotList(true)
		return err
	})
	if err != nil {
		return slot{}, err
	}
	var matches, present []slot
	var unreadable error
	for _, number := range numbers {
		s, attributes, err := l.describeSlot(number, uri)
		if err != nil {
			unreadable = err // another token's fault must not hide ours
			continue
		}
		if s.info.Flags&pkcs11.CKF_TOKEN_INITIALIZED == 0 {
			continue
		}
		if present = append(present, s); fits(attributes, uri) {
			matches = append(matches, s)
		}
	}
	switch {
	case len(matches) > 1:
		return slot{}, fault.Errorf(fault.ErrDenied, "the URI fits %d tokens: %s\nhint: choose one with token= or serial=", len(matches), listSlots(matches))
	case unreadable != nil && (len(matches) == 0 || len(uri.token) == 0):
		return slot{}, unreadable
	case len(matches) == 0:
		return slot{}, fault.Errorf(fault.ErrUnavailable, "no token fits the URI; the module has %s\nhint: check token=, the link to the HSM, and for SoftHSM the variable SOFTHSM2_CONF", listSlots(present))
	}
	return matches[0], nil
}

func fits(attributes map[string]string, uri *URI) bool {
	for name, want := range uri.token {
		if unpad(attributes[name]) != want {
			return false
		}
	}
	return true
}

func (l *life) describeSlot(number uint, uri *URI) (slot, map[string]string, error) {
	info, err := l.tokenInfo(number)
	attributes := map[string]string{
		"token": info.Label, "manufacturer": info.ManufacturerID, "serial": info.SerialNumber, "model": info.Model,
		"slot-id": strconv.FormatUint(uint64(number), 10),
	}
	if err == nil && uri.token["slot-description"]+uri.token["slot-manufacturer"] != "" {
		err = l.call("C_GetSlotInfo", func(api *pkcs11.Ctx) error {
			about, err := api.GetSlotInfo(number)
			attributes["slot-description"], attributes["slot-manufacturer"] = about.SlotDescription, about.ManufacturerID
			return err
		})
	}
	if err == nil && uri.token["library-description"]+uri.token["library-manufacturer"]+uri.token["library-version"] != "" {
		err = l.call("C_GetInfo", func(api *pkcs11.Ctx) error {
			about, err := api.GetInfo()
			attributes["library-description"], attributes["library-manufacturer"] = about.LibraryDescription, about.ManufacturerID
			attributes["library-version"] = fmt.Sprintf("%d.%d", about.LibraryVersion.Major, about.LibraryVersion.Minor)
			return err
		})
	}
	return slot{number, info}, attributes, err
}

func (l *life) tokenInfo(number uint) (info pkcs11.TokenInfo, err error) {
	err = l.call("C_GetTokenInfo", func(api *pkcs11.Ctx) (err error) {
		info, err = api.GetTokenInfo(number)
		return err
	})
	return info, err
}

func listSlots(slots []slot) string {
	if len(slots) == 0 {
		return "none"
	}
	var names []string
	for _, s := range slots {
		names = append(names, fmt.Sprintf("%q (serial %q)", s.info.Label, s.info.SerialNumber))
	}
	return strings.Join(names, ", ")
}
