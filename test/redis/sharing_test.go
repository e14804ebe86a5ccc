package redis

import (
	"errors"
	"strings"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/sidesign/sidesign/api"
	"github.com/sidesign/sidesign/internal/testrig/redistest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

func TestThreeAgentsRaceForOneLimit(t *testing.T) {
	for name, setUp := range map[string]func(*fleet){
		"one server": func(f *fleet) { f.startRedis() },
		"a cluster":  func(f *fleet) { f.store["url"] = "redis://" + redistest.StartCluster(f.t)[1].Address },
	} {
		t.Run(name, func(t *testing.T) {
			f := newFleet(t)
			setUp(f)
			replicas := []replica{f.start(), f.start(), f.start()}
			request := replicas[0].received()
			var signed, verified atomic.Int32
			count := func(successes *atomic.Int32, err, refusal error) {
				if err == nil {
					successes.Add(1)
				} else if !errors.Is(err, refusal) {
					t.Error(err)
				}
			}
			var callers sync.WaitGroup
			for i := range 24 {
				callers.Go(func() {
					count(&verified, replicas[i%3].verify(request), api.SignatureReplayed)
					for range 20 {
						count(&signed, replicas[i%3].pay("0.3"), api.LimitExceeded)
					}
				})
			}
			if callers.Wait(); signed.Load() != 333 || verified.Load() != 1 {
				t.Errorf("%d payouts of 0.3 were signed under a limit of 100, and one request verified %d times", signed.Load(), verified.Load())
			}
			if table, err := replicas[2].run("spend", "p"); err != nil || !strings.HasSuffix(table, "p payouts /amount /to hush-payee 24h 100 99.9 0.1") {
				t.Errorf("spend printed %s, %v", table, err)
			}
			if share := replicas[1].Metric("sidesign_spend_used_ratio"); share != 0.999 {
				t.Errorf("the metric is %v", share)
			}
			if report, err := replicas[0].run("check"); err != nil || !strings.Contains(report, "appendonly is off") {
				t.Errorf("check printed %s, %v", report, err)
			}
		})
	}
}

func TestReplicasNeverRepeatABLOXSignature(t *testing.T) {
	f := newFleet(t)
	f.startRedis()
	replicas, seen := []replica{f.start(), f.start(), f.start()}, map[string]bool{}
	for i := range 12 {
		sent, err := replicas[i%3].Sign(t.Context(), "blox", "POST", payoutURL, []byte("{}"))
		replicas[0].want(err, nil)
		seen[sent.Header.Get("Signature")] = true
	}
	if len(seen) != 12 {
		t.Errorf("12 equal requests got %d signatures", len(seen))
	}
}

func TestEditsKeepTheSums(t *testing.T) {
	f := newFleet(t)
	f.startRedis()
	old, edited := f.start(), f.start()
	old.want(old.pay("100"), nil)
	f.limit["max"], f.limit["window"] = "120", "48h"
	edited.Configure(f.config())
	edited.Reload()
	edited.want(edited.pay("21"), api.LimitExceeded)
	edited.want(edited.pay("20"), nil)
	old.untilUsed("120")

	old.want(old.payTo("hush-new", "1"), api.Forbidden)
	f.save("payees", "hush-new\n")
	rig.Until("the new list is in force", func() bool { return old.payTo("hush-new", "1") == nil })
	old.want(old.pay("0"), api.Forbidden)

	f.store["prefix"] = "another-team"
	apart := f.start()
	apart.untilUsed("0")
}

func TestAFloodOfReportsHoldsUpNoScrape(t *testing.T) {
	f := newFleet(t)
	f.startRedis()
	r := f.start()
	r.want(r.pay("80"), nil)
	rig.Until("reports are refused", func() bool {
		status, _ := r.Get("/v1/spend")
		return status == api.Overloaded.Status()
	})
	for range 30 {
		if share := r.Metric("sidesign_spend_used_ratio"); share != 0.8 {
			t.Fatalf("the metric is %v", share)
		}
	}
}
