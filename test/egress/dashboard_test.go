package egress

import (
	"encoding/json"
	"fmt"
	"net/http"
	"net/url"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

// A query must give a number in a series that has each of the labels.
type query struct {
	expression string
	labels     []string
}

func dashboardQueries(t *testing.T) (queries []query) {
	var dashboard struct {
		Templating struct {
			List []struct{ Type, Query string }
		}
		Panels []struct {
			Type, Title string
			Targets     []struct{ Expr, LegendFormat string }
		}
	}
	rig.Check(json.Unmarshal(keytest.Must(os.ReadFile("../../deploy/alerts/dashboard.json")), &dashboard))
	asGrafanaWould := strings.NewReplacer("$job", "agents", "$profile", ".*", "$__rate_interval", "1m").Replace
	for _, variable := range dashboard.Templating.List {
		if variable.Type == "query" {
			parts := regexp.MustCompile(`^label_values\((.+), (\w+)\)$`).FindStringSubmatch(variable.Query)
			queries = append(queries, query{asGrafanaWould(parts[1]), parts[2:]})
		}
	}
	for _, panel := range dashboard.Panels {
		if panel.Type != "row" && len(panel.Targets) == 0 {
			t.Errorf("panel %q has no query", panel.Title)
		}
		for _, target := range panel.Targets {
			q := query{expression: asGrafanaWould(target.Expr)}
			for _, label := range regexp.MustCompile(`{{(\w+)}}`).FindAllStringSubmatch(target.LegendFormat, -1) {
				q.labels = append(q.labels, label[1])
			}
			queries = append(queries, q)
		}
	}
	return queries
}

func (q query) answeredBy(prometheus string) bool {
	answer, err := http.PostForm("http://"+prometheus+"/api/v1/query", url.Values{"query": {q.expression}})
	rig.Check(err)
	defer answer.Body.Close()
	var found struct {
		Data struct {
			Result []struct {
				Metric map[string]string
				Value  [2]any
			}
		}
	}
	_ = json.NewDecoder(answer.Body).Decode(&found) // it answers with plain text while it starts
	for _, series := range found.Data.Result {
		if series.Value[1] != "NaN" && !slices.ContainsFunc(q.labels, func(label string) bool { return series.Metric[label] == "" }) {
			return true
		}
	}
	return false
}

// serveEveryFeature returns a round of requests that moves every metric of the dashboard.
func serveEveryFeature(t *testing.T, site *rig.Site, redis string) (round func()) {
	bank, kms := startBank(t), rig.NewAWS()
	a, _ := bank.enrol(t, site, "bank", "TLSv1.3", p256, files(t))
	stranger := addApp(t, site, "stranger", "https://"+bank.addresses["TLSv1.3"])
	stranger.Trust(rig.NewAuthority())
	stranger.Fields["allow"] = rig.Fields{"enforce": false, "rules": []rig.Fields{{"methods": []string{"GET"}}}} // which warns
	spender, _ := bank.enrol(t, site, "spender", "TLSv1.3", p256, files(t))
	spender.Fields["allow"] = rig.Fields{"rules": []rig.Fields{{
		"name": "payouts", "query": rig.Fields{"profile": rig.Fields{}, "n": rig.Fields{}},
		"spend": []rig.Fields{{"amount": "/amount", "per": "/currency", "max": "2", "window": "1h"}},
	}}}
	site.Config["store"] = rig.Fields{"url": "redis://" + redis}
	failsOver, second := site.AddProfile("failsover", rig.UsualSuite("straitsx"), kms, nil), rig.NewAWS()
	t.Cleanup(second.Close)
	second.Add(failsOver.Name, failsOver.Suite.Algorithm, failsOver.Latest)
	replica, _ := second.Key(failsOver.Name)
	failsOver.Key["replicas"] = []rig.Fields{replica}
	site.Serve()
	a.wantEcho(t)
	kms.SetDelay(time.Hour)
	t.Cleanup(kms.Close)
	return func() {
		a.post("/close")
		stranger.post("/")
		spender.send(http.MethodPost, "/pay", `{"amount": 1, "currency": "SGD"}`)
		if _, err := failsOver.Pay(t.Context(), []byte("{}")); err != nil {
			t.Log(err)
		}
	}
}

func TestPrometheusAnswersEachQueryOfTheDashboard(t *testing.T) {
	site := newSite(t)
	dir, addresses := t.TempDir(), freeAddresses(3)
	redis, admin, prometheus := addresses[0], addresses[1], addresses[2]
	start(t, dir, redis, "redis-server", "--bind", "127.0.0.1", "--port", portOf(redis), "--save", "")
	rig.Replace(filepath.Join(dir, "prometheus.yml"), fmt.Appendf(nil,
		"scrape_configs: [{job_name: agents, scrape_interval: 1s, static_configs: [{targets: [%q]}]}]", admin))
	site.Config["admin"] = admin
	round := serveEveryFeature(t, site, redis)
	start(t, dir, prometheus, "prometheus", "--config.file=prometheus.yml", "--storage.tsdb.path=data", "--web.listen-address="+prometheus)

	unanswered := dashboardQueries(t)
	t.Logf("%d queries", len(unanswered))
	for deadline := time.Now().Add(time.Minute); len(unanswered) > 0 && time.Now().Before(deadline); time.Sleep(200 * time.Millisecond) {
		round()
		unanswered = slices.DeleteFunc(unanswered, func(q query) bool { return q.answeredBy(prometheus) })
	}
	for _, q := range unanswered {
		t.Errorf("no series with a number and the labels %q: %s", q.labels, q.expression)
	}
}
