package e2e

import (
	"regexp"
	"strings"
	"testing"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/hsmtest"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

func TestADeepCheckTriesEveryVersionAndShowsNoSecret(t *testing.T) {
	t.Parallel()
	site, aws, gcp := rig.NewSite(binary), closing(t, rig.NewAWS()), closing(t, rig.NewGCP())
	defer site.Close()
	site.Config["limits"] = rig.Fields{"max_body": "64KiB"}
	onToken := site.AddProfile("token", straitsX, closing(t, rig.NewToken()), rig.Fields{"headers": rig.Fields{"Api-Key": "hush-hush"}})
	onAWS, onGCP := site.AddProfile("aws", straitsX, aws, nil), site.AddProfile("gcp", rig.UsualSuite("fintecture"), gcp, nil)
	hidden := []string{"hush", onToken.ID, onAWS.ID, onGCP.ID}
	onToken.AddVersion(keytest.New(algorithm.Ed25519))
	site.Configure(site.Config)

	out, err := site.Command("check", "--deep").CombinedOutput()
	for row, want := range map[string]int{
		`token +pkcs11 .* 256 `: 2, `token +pkcs11 .* 65536 `: 2, `aws +awskms .*:ACCOUNT:.* 256 `: 1, `aws +awskms .* 4096 `: 1, `gcp +gcpkms .* 256 `: 1,
	} {
		if got := len(regexp.MustCompile(`(?m)^`+row+`.*s +ok$`).FindAll(out, -1)); got != want || err != nil {
			t.Fatalf("%v; %d rows match %s, want %d:\n%s", err, got, row, want, out)
		}
	}
	for _, secret := range append(hidden, onToken.ID, hsmtest.PIN) {
		if strings.Contains(string(out), secret) {
			t.Errorf("the report shows %s:\n%s", secret, out)
		}
	}
}
