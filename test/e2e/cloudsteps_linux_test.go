package e2e

import (
	"bytes"
	"crypto/rsa"
	"crypto/sha256"
	"crypto/x509"
	"encoding/base64"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

// standIn records its call, with a bar before each argument, and prints what the manual's steps read.
const standIn = `#!/bin/sh
call=${0##*/}$(printf '|%s' "$@")
printf '%s\0' "$call" >>calls
case $call in
*"$FAILING"*) exit 1 ;;
*'|describe-key|'*) echo arn:old ;;
*'|create-key|'*) echo arn:new ;;
*'|get-parameters-for-import|'*) printf '%s\t%s\n' "$WRAPPING_KEY" dG9rZW4= ;;
*'|get-caller-identity|'*) echo 111122223333 ;;
*'|describe-cluster|'*) echo https://oidc.example/id/A1 ;;
*'|versions|create|'*) echo projects/p/cryptoKeyVersions/12 ;;
*'|projects|describe|'*) echo 4711 ;;
kubectl*) echo '{"issuer": "https://cluster.example"}' ;;
esac
`

// A cloudOperator's PATH has stand-ins and plain tools alone, so no step can reach a cloud.
type cloudOperator struct {
	dir, shell string
	env        []string
}

func newCloudOperator(t *testing.T, shell string, tools ...string) *cloudOperator {
	dir := t.TempDir()
	for _, name := range []string{"aws", "gcloud", "kubectl", "sidesign"} {
		rig.Check(os.Symlink(filepath.Join(dir, "stand-in"), filepath.Join(dir, name)))
	}
	rig.Check(os.WriteFile(filepath.Join(dir, "stand-in"), []byte(standIn), 0o700))
	for _, name := range tools {
		path, err := exec.LookPath(name)
		if err != nil {
			t.Skipf("these steps need %s", name)
		}
		rig.Check(os.Symlink(path, filepath.Join(dir, name)))
	}
	rig.Replace(filepath.Join(dir, "secret.bin"), []byte("short"))
	return &cloudOperator{dir, shell, []string{"PATH=" + dir, "HOME=" + dir, "FAILING=no call", "WRAPPING_KEY=", "OLD=11", "ID=id-2"}}
}

// run returns the calls that a script made. Anything on standard error counts as a failure.
func (o *cloudOperator) run(script string, env ...string) (calls []string, err error) {
	rig.Replace(filepath.Join(o.dir, "calls"), nil)
	var said bytes.Buffer
	command := exec.Command(o.shell, "-uc", script)
	command.Dir, command.Env, command.Stderr = o.dir, slices.Concat(o.env, env), &said
	if failure := command.Run(); failure != nil || said.Len() > 0 {
		err = fmt.Errorf("exit code %d: %s", command.ProcessState.ExitCode(), &said)
	}
	return strings.FieldsFunc(string(o.file("calls")), func(r rune) bool { return r == 0 }), err
}

func (o *cloudOperator) file(name string) []byte {
	return keytest.Must(os.ReadFile(filepath.Join(o.dir, name)))
}

// matches reports whether a call has the parts of a pattern in order, with anything in place of each star.
func matches(call, pattern string) bool {
	rest := call + "|"
	for part := range strings.SplitSeq(pattern+"|", "*") {
		var found bool
		if _, rest, found = strings.Cut(rest, part); !found {
			return false
		}
	}
	return true
}

var importTools = []string{"truncate", "cut", "base64", "openssl"}

// wrappingKey gives the stand-in for aws a key to hand out for an import.
func (o *cloudOperator) wrappingKey(key *algorithm.PrivateKey) {
	o.env = append(o.env, "WRAPPING_KEY="+base64.StdEncoding.EncodeToString(keytest.Must(x509.MarshalPKIXPublicKey(key.Public().Crypto()))))
}

func TestTheManualsCloudSteps(t *testing.T) {
	wrapping := keytest.New(algorithm.RSA)
	for _, c := range []struct {
		page, heading string
		tools         []string
		want          []string // among the calls, in this order
	}{
		{"rotation.md", "AWS KMS", nil, []string{
			"create-key|*TagKey=sidesign,TagValue=sign", "sidesign|keys|arn:new", "tag-resource|--key-id|arn:new|--tags|TagKey=key-id,TagValue=id-2",
			"update-alias|--alias-name|alias/payouts|--target-key-id|arn:new", "disable-key|--key-id|arn:old",
		}},
		{"rotation.md", "Cloud KMS", nil, []string{
			"sidesign|keys|projects/p/cryptoKeyVersions/12", "keys|update|payouts|--update-labels|key-id-v12=id-2|--keyring|signing",
			"versions|disable|11|--key|payouts|--keyring|signing|--location|europe-west1",
		}},
		{"backends/aws.md", "Make the keys", importTools, []string{
			"create-key|*--key-spec|ECC_NIST_P384", "create-alias|--alias-name|alias/offblocks|--target-key-id|arn:new", "tag-resource|--key-id|arn:old",
			"--query|[PublicKey, ImportToken]", "import-key-material|--key-id|arn:new", "create-alias|--alias-name|alias/boxo-secret",
		}},
		{"backends/gcp.md", "", nil, []string{
			"keys|create|offblocks|*--default-algorithm|ec-sign-p384-sha384|--protection-level|hsm", "--format|value(state)",
			"versions|import|*--import-job|boxo-import", "--role|roles/cloudkms.signerVerifier", "--role|roles/cloudkms.viewer",
		}},
		{"kubernetes.md", "AWS KMS", []string{"cat"}, []string{
			`create-role|*"arn:aws:iam::111122223333:oidc-provider/oidc.example/id/A1"*"oidc.example/id/A1:aud"*"oidc.example/id/A1:sub"*`,
		}},
		{"kubernetes.md", "GCP KMS", []string{"jq"}, []string{
			"create-oidc|*--issuer-uri|https://cluster.example",
			"roles/cloudkms.viewer|--member|principal://iam.googleapis.com/projects/4711/*/subject/system:serviceaccount:*",
		}},
	} {
		t.Run(filepath.Base(c.page)+" "+c.heading, func(t *testing.T) {
			script := strings.Join(shellBlocks("docs/"+c.page, c.heading), "")
			if strings.Contains("\n"+script, "\n#") || strings.Contains(script, " # ") {
				t.Error("a comment is a command or an argument when it is pasted into zsh")
			}
			var first []string
			underEachShell(t, func(t *testing.T, shell string) {
				o := newCloudOperator(t, shell, c.tools...)
				o.wrappingKey(wrapping)
				calls, err := o.run(script)
				missing := c.want
				for _, call := range calls {
					if len(missing) > 0 && matches(call, missing[0]) {
						missing = missing[1:]
					}
				}
				if err != nil || len(missing) > 0 {
					t.Errorf("got %v, and no call for %q in:\n%s", err, missing, strings.Join(calls, "\n"))
				}
				if first == nil {
					first = calls
				} else if !slices.Equal(first, calls) {
					t.Errorf("the shells differ:\n%s\n\n%s", strings.Join(first, "\n"), strings.Join(calls, "\n"))
				}
			})
		})
	}
}

func TestTheManualsSwitchWaitsForTheID(t *testing.T) {
	underEachShell(t, func(t *testing.T, shell string) {
		for heading, c := range map[string]struct{ tagging, switching string }{
			"AWS KMS": {"|tag-resource|", "|update-alias"}, "Cloud KMS": {"|--update-labels|", "|disable"},
		} {
			steps := shellBlocks("docs/rotation.md", heading)
			for _, mishap := range []string{"ID=", "FAILING=" + c.tagging} {
				calls, err := newCloudOperator(t, shell).run(steps[0]+steps[1], mishap)
				if err == nil || len(calls) == 0 || matches(strings.Join(calls, "|"), c.switching) {
					t.Errorf("%s with %s: got %v after:\n%s", heading, mishap, err, strings.Join(calls, "\n"))
				}
			}
		}
	})
}

func TestTheManualsImportWrapsThePaddedSecret(t *testing.T) {
	wrapping := keytest.New(algorithm.RSA)
	underEachShell(t, func(t *testing.T, shell string) {
		o := newCloudOperator(t, shell, importTools...)
		o.wrappingKey(wrapping)
		steps := shellBlocks("docs/backends/aws.md", "Make the keys")
		if _, err := o.run(steps[len(steps)-1]); err != nil {
			t.Fatal(err)
		}
		secret, err := rsa.DecryptOAEP(sha256.New(), nil, wrapping.Crypto().(*rsa.PrivateKey), o.file("wrapped.bin"), nil)
		if err != nil || string(secret) != "short"+strings.Repeat("\x00", 27) || string(o.file("token.bin")) != "token" {
			t.Errorf("AWS would get %q with the token %q: %v", secret, o.file("token.bin"), err)
		}
	})
}
