package e2e

import (
	"strings"
	"testing"
	"time"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

func TestTwentyRotationsUnderTraffic(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(t *testing.T, store rig.Store) {
		site := newSite(t)
		p := site.AddProfile("p", straitsX, store, nil)
		p.Key["refresh"] = "50ms"
		site.Serve()
		load := startTraffic(t, p, 16, func() time.Duration { return 25 * time.Millisecond })
		load.untilSignedAs(t, p.ID)
		for round := range 20 {
			aws, onAWS := store.(*rig.AWS)
			if onAWS {
				aws.MoveAlias = aliasMoves(aws)[round%4]
			}
			retireEarlier := p.AddVersion(keytest.New(algorithm.Ed25519))
			if onAWS && round%2 == 1 {
				load.untilSignedAs(t, p.ID)
				awaitLookUps(aws, 8)
			}
			retireEarlier()
			load.untilSignedAs(t, p.ID)
		}
		load.stop()
		t.Logf("%d requests", load.sent.Load())
	})
}

// aliasMoves are a plain move, the console's delete and re-create, a plain one again, and one that spreads unevenly.
func aliasMoves(aws *rig.AWS) []func(alias, arn string) {
	withGap := func(alias, arn string) {
		aws.DeleteAlias(alias)
		awaitLookUps(aws, 4)
		aws.SetAlias(alias, arn)
	}
	return []func(alias, arn string){nil, withGap, nil, func(alias, arn string) { aws.SpreadAlias(alias, arn, 4) }}
}

func awaitLookUps(aws *rig.AWS, calls int) {
	calls += aws.Calls("GetPublicKey")
	rig.Until("the alias is looked up", func() bool { return aws.Calls("GetPublicKey") >= calls })
}

func TestADisabledVersionIsLeftAtOnce(t *testing.T) {
	t.Parallel()
	onEachBackend(t, func(t *testing.T, store rig.Store) {
		if _, isFile := store.(*rig.Files); isFile {
			t.Skip("a file has no versions to disable")
		}
		site := newSite(t)
		p := site.AddProfile("p", straitsX, store, nil)
		p.Key["refresh"] = "1h"
		site.Serve()
		mustPay(t, p)
		p.AddVersion(keytest.New(algorithm.Ed25519))()
		if id := mustPay(t, p); id != p.ID {
			t.Errorf("signed as %s, want %s", id, p.ID)
		}
		p.RetireLatest()
		wantRefusal(t, p, "{}", api.KeyUnavailable)
		if status, _ := site.Get("/readyz"); status != 200 {
			t.Errorf("readiness fell to %d", status)
		}
	})
}

func TestAHeldProfileSaysWhy(t *testing.T) {
	t.Parallel()
	aws, site := closing(t, rig.NewAWS()), newSite(t)
	p := site.AddProfile("p", straitsX, aws, nil)
	p.Key["refresh"] = "20ms"
	site.Serve()
	aws.Add("p", algorithm.Algorithm{Key: algorithm.P256}, keytest.New(algorithm.P256))
	rig.Until("the profile is held", func() bool { return site.Metric(`sidesign_profile_held{profile="p"}`) == 1 })
	if id := mustPay(t, p); id != p.ID {
		t.Errorf("signed as %s", id)
	}
	keys, _ := site.Command("keys", "p").CombinedOutput()
	check, _ := site.Command("check").CombinedOutput()
	for where, text := range map[string]string{"the log": site.Log(), "keys": string(keys), "check": string(check)} {
		if !strings.Contains(text, "p256") || where != "check" && !strings.Contains(text, "held") {
			t.Errorf("%s does not say why:\n%s", where, text)
		}
	}
}
