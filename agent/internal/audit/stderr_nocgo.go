//go:build !cgo

package audit

import "golang.org/x/sys/unix"

// startedWithoutStderr goes by the one trace that is left: Go opens its stand-in for reading too, and a shell's 2> does not.
func startedWithoutStderr() bool {
	flags, err := unix.FcntlInt(2, unix.F_GETFL, 0)
	return err != nil || flags&unix.O_ACCMODE == unix.O_RDWR
}
