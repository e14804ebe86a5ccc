//go:build !linux

package isolate

import (
	"os"
	"syscall"
)

func executable() (string, error) { return os.Executable() }

// childAttributes keeps a terminal's signals from the child. It learns of the agent's death from its socket.
func childAttributes() *syscall.SysProcAttr { return &syscall.SysProcAttr{Setpgid: true} }

func setName(string) {}
