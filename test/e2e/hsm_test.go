package e2e

import (
	"strings"
	"testing"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/testrig/hsmtest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

func TestSigningResumesAfterEachHSMFault(t *testing.T) {
	t.Parallel()
	token, site := closing(t, rig.NewFaultyToken()), newSite(t)
	p, other := site.AddProfile("p", straitsX, token, nil), site.AddProfile("other", straitsX, files(t), nil)
	site.Config["limits"] = rig.Fields{"timeout": "3s"}
	site.Serve()
	faults := token.Faults
	for _, unnoticed := range []func(){faults.LogOut, faults.DropSessions, faults.Reset, faults.Break} {
		mustPay(t, p)
		unnoticed()
		mustPay(t, p)
	}
	faults.Unplug()
	wantRefusal(t, p, "{}", api.BackendUnavailable)
	faults.Heal()
	untilItPays(t, p)

	faults.Hang(hsmtest.Sign, 1)
	wantRefusal(t, p, "{}", api.Timeout)
	mustPay(t, other)
	untilItPays(t, p)
	faults.Heal()
	if shared := faults.SharedSessions(); shared > 0 {
		t.Errorf("a session was shared %d times", shared)
	}
}

func TestAWrongPINIsTriedOnceUntilItChanges(t *testing.T) {
	t.Parallel()
	token, site := closing(t, rig.NewFaultyToken()), newSite(t)
	p := site.AddProfile("p", straitsX, token, nil)
	site.AddProfile("second", straitsX, token, nil)
	rig.Replace(token.PINFile, []byte("hush-wrong\n"))
	site.Configure(site.Config)
	site.Start("/healthz")
	for range 3 {
		wantRefusal(t, p, "{}", api.KeyUnavailable, "PIN")
		site.Reload()
	}
	if logins := token.Faults.Calls(hsmtest.Login); logins != 1 {
		t.Errorf("the wrong PIN was tried %d times", logins)
	}
	rig.Replace(token.PINFile, []byte(hsmtest.PIN+"\n"))
	untilItPays(t, p)
	if log := site.Log(); strings.Contains(log, "hush") || strings.Contains(log, hsmtest.PIN) {
		t.Error("a PIN is in the log")
	}
}

func TestStoppingLeavesTheTokenInOrder(t *testing.T) {
	t.Parallel()
	token, site := closing(t, rig.NewFaultyToken()), newSite(t)
	for _, name := range []string{"a", "b", "c", "d"} {
		site.AddProfile(name, straitsX, token, nil)
	}
	site.Serve()
	site.Stop()
	if opened, closed := token.Faults.Calls(hsmtest.OpenSession), token.Faults.Calls(hsmtest.CloseSession); opened != closed {
		t.Errorf("%d sessions were opened and %d closed", opened, closed)
	}
	if calls := token.Faults.Calls(hsmtest.Finalize); calls != 1 {
		t.Errorf("C_Finalize was called %d times", calls)
	}
}
