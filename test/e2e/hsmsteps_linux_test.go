package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/testrig/hsmtest"
	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

// An hsmOperator has a token with version 01 of the key in $KEY, tagged as first.
type hsmOperator struct{ *hsmtest.Token }

func newHSMOperator(t *testing.T) hsmOperator {
	token := hsmtest.New(t)
	rig.Check(token.Tag("k", keytest.Must(token.Import("k", keytest.New(algorithm.Ed25519))), "key-id", "first"))
	return hsmOperator{token}
}

func (o hsmOperator) shell(name, script string) *exec.Cmd {
	command := exec.Command(name, "-c", script)
	command.Env = []string{o.Env(), "KEY=" + o.URI("k"), "PATH=" + filepath.Dir(plainBinary), "HOME=" + o.Dir}
	return command
}

// versions returns each usable version with its id, as in "01=first".
func (o hsmOperator) versions() string {
	listing, _ := o.shell("sh", `sidesign keys "$KEY" --tag key-id --json`).Output() // it fails if there is none
	var found []string
	for _, key := range regexp.MustCompile(`(?:"id": *"(\w*)",\s*)?"version": *"(\w+)"`).FindAllSubmatch(listing, -1) {
		found = append(found, fmt.Sprintf("%s=%s", key[2], key[1]))
	}
	return strings.Join(found, " ")
}

func TestTheManualsStepsRotateAKeyInAToken(t *testing.T) {
	steps := shellBlocks("docs/backends/pkcs11.md", "Rotation")
	underEachShell(t, func(t *testing.T, shell string) {
		o := newHSMOperator(t)
		output, err := o.shell(shell, "OLD=01 ID=second\n"+steps[0]+steps[1]+steps[2]).CombinedOutput()
		if left := o.versions(); err != nil || left != "02=second" || !strings.Contains(string(output), "PUBLIC KEY") || strings.Contains(string(output), "warning") {
			t.Errorf("%q is left, after %v:\n%s", left, err, output)
		}
		output, err = o.shell(shell, "OLD=02 ID=\n"+steps[0]+steps[1]).CombinedOutput()
		if left := o.versions(); err == nil || left != "02=second 03=" {
			t.Errorf("with no id, %q is left, after %v:\n%s", left, err, output)
		}
	})
}

// typing returns a terminal with text waiting to be read.
func typing(t *testing.T, text string) *os.File {
	keyboard := keytest.Must(os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0))
	rig.Check(unix.IoctlSetPointerInt(int(keyboard.Fd()), unix.TIOCSPTLCK, 0))
	number := keytest.Must(unix.IoctlGetInt(int(keyboard.Fd()), unix.TIOCGPTN))
	terminal := keytest.Must(os.OpenFile(fmt.Sprint("/dev/pts/", number), os.O_RDWR|unix.O_NOCTTY, 0))
	t.Cleanup(func() { _, _ = terminal.Close(), keyboard.Close() })
	keytest.Must(keyboard.WriteString(text))
	return terminal
}

func TestRemovingTheOnlyUsableVersion(t *testing.T) {
	for name, c := range map[string]struct {
		flags, typed, says string
		kept               bool
	}{
		"in a script":      {says: `warning: signing with this key may stop: version 01 is the only usable version of "k"`},
		"an empty version": {flags: `--version "$UNSET"`, says: "--version takes", kept: true},
		"declined":         {typed: "\n", kept: true},
		"agreed":           {typed: "Yes\n"},
		"agreed ahead":     {flags: "--yes", typed: "no\n"},
	} {
		t.Run(name, func(t *testing.T) {
			o := newHSMOperator(t)
			var said strings.Builder
			remove := o.shell("sh", `sidesign hsm remove "$KEY" `+c.flags)
			if remove.Stderr = &said; c.typed != "" {
				terminal := typing(t, c.typed)
				remove.Stdin, remove.Stderr = terminal, terminal
			}
			err := remove.Run()
			if left := o.versions(); (err != nil) != c.kept || (left != "") != c.kept || !strings.Contains(said.String(), c.says) {
				t.Errorf("%q is left, after %v: %s", left, err, &said)
			}
		})
	}
}
