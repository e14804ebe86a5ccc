package compat

import (
	"fmt"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// token has the release fill a token. The next build must show the same public keys, and make
// signatures with them that the release accepts.
func token(t *testing.T, released, next build) (complaints []string) {
	folder := t.TempDir()
	mustRun(t, folder, filepath.Join(released.source, "softhsm/token.sh"), folder)
	t.Setenv("SOFTHSM2_CONF", filepath.Join(folder, "softhsm2.conf"))
	write(t, filepath.Join(folder, "short"), "tiny\n") // too short for SoftHSM, so import pads it
	mustRun(t, folder, "openssl", "genpkey", "-algorithm", "ed25519", "-out", "key.pem")

	made := [][]string{{"imported", "import", "key.pem"}, {"secret", "import", "short", "--hmac"}}
	for _, keyType := range strings.Fields("ed25519 p256 p384 p521 secp256k1 rsa hmac") {
		made = append(made, []string{keyType, "generate", "--type", keyType})
	}
	keys, profiles := "keys:\n", "profiles:\n"
	for _, words := range made {
		name := words[0]
		mustRun(t, folder, append([]string{released.binary, "hsm", words[1], tokenURI(name)}, words[2:]...)...)
		mustRun(t, folder, released.binary, "hsm", "tag", tokenURI(name), "key-id", "id-of-"+name)
		keys += fmt.Sprintf("  %s: {uri: %q}\n", name, tokenURI(name))
		profiles += fmt.Sprintf("  %[1]s: {scheme: rfc9421, key: %[1]s, key_id: {tag: key-id}, verify_keys: [%[1]s], options: {params: [created, keyid]}}\n", name)
		for _, format := range strings.Fields("pem pkcs1 der base64 jwk ssh address") {
			if before, err := run(folder, released.binary, "keys", tokenURI(name), "--format", format); err == nil {
				if after, err := run(folder, next.binary, "keys", tokenURI(name), "--format", format); after != before {
					complaints = append(complaints, fmt.Sprintf("key %s as %s was %q, and is %q (%v)", name, format, before, after, err))
				}
			}
		}
	}
	write(t, filepath.Join(folder, "sidesign.yaml"), keys+profiles)

	verifying, _ := released.serve(t, folder)
	signing, _ := next.serve(t, folder)
	for _, words := range made {
		request := []string{"-p", words[0], "-d", "{}", "https://api.example.com/pay"} // never dialled
		headers, err := run(folder, append([]string{next.binary, "sign", "--socket", signing}, request...)...)
		if err != nil || !strings.Contains(headers, `keyid="id-of-`+words[0]+`"`) {
			complaints = append(complaints, fmt.Sprintf("profile %s does not sign under its tag's id: %s%v", words[0], headers, err))
			continue
		}
		write(t, filepath.Join(folder, "headers"), headers)
		if _, err := run(folder, append([]string{released.binary, "verify", "--socket", verifying, "-H", "@headers"}, request...)...); err != nil {
			complaints = append(complaints, fmt.Sprintf("the release refuses the signature of profile %s: %v", words[0], err))
		}
	}
	return complaints
}

func tokenURI(label string) string {
	return "pkcs11:token=sidesign;object=" + label + "?module-path=" + url.PathEscape(os.Getenv("SOFTHSM2_MODULE")) + "&pin-source=file:pin"
}
