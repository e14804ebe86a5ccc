package e2e

import (
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/sidesign/sidesign/internal/testrig/keytest"
	"github.com/sidesign/sidesign/test/internal/rig"
)

var (
	sources    = os.DirFS("../..")
	shellBlock = regexp.MustCompile("(?ms)^( *)```(?:sh|bash|shell)\n(.*?)^ *```")
)

// shellBlocks returns the shell in one section of a page, or with no heading in all of it, as a reader would copy it.
func shellBlocks(page, heading string) (blocks []string) {
	text := string(keytest.Must(fs.ReadFile(sources, page)))
	if heading != "" {
		_, text, _ = strings.Cut(text, "\n## "+heading+"\n")
		text, _, _ = strings.Cut(text, "\n## ")
	}
	for _, found := range shellBlock.FindAllStringSubmatch(text, -1) {
		blocks = append(blocks, strings.ReplaceAll("\n"+found[2], "\n"+found[1], "\n")[1:])
	}
	return blocks
}

func underEachShell(t *testing.T, test func(t *testing.T, shell string)) {
	for _, shell := range []string{"bash", "zsh"} {
		t.Run(shell, func(t *testing.T) {
			if _, err := exec.LookPath(shell); err != nil {
				t.Skipf("%s is not installed, so the manual's steps do not run under it", shell)
			}
			test(t, shell)
		})
	}
}

func manualPages() []string {
	pages := keytest.Must(fs.Glob(sources, "*.md"))
	rig.Check(fs.WalkDir(sources, "docs", func(path string, _ fs.DirEntry, err error) error {
		if filepath.Ext(path) == ".md" {
			pages = append(pages, path)
		}
		return err
	}))
	return pages
}

// zshModifier finds the likes of $ISSUER:aud, which parses well and means something else to zsh.
var zshModifier = regexp.MustCompile(`\$\w+:[aAcefFghlPqQrsStuwW&]`)

func TestTheManualsShellParses(t *testing.T) {
	t.Parallel()
	underEachShell(t, func(t *testing.T, shell string) {
		parsed := 0
		for _, page := range manualPages() {
			for _, block := range shellBlocks(page, "") {
				parse := exec.Command(shell, "-n")
				parse.Stdin, parse.Env = strings.NewReader(block), []string{"HOME=" + os.DevNull}
				if output, err := parse.CombinedOutput(); err != nil || len(output) > 0 {
					t.Errorf("%s: %v: %s\n%s", page, err, output, block)
				}
				if found := zshModifier.FindString(block); found != "" && shell == "bash" {
					t.Errorf("%s: zsh reads a modifier in %s; put the name in braces", page, found)
				}
				parsed++
			}
		}
		if parsed < 20 {
			t.Errorf("only %d blocks were found", parsed)
		}
	})
}
