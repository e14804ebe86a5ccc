package listen

import "golang.org/x/sys/unix"

// peerUID ignores the pid, which is 0 for a caller in another container.
func peerUID(fd int) (uint32, error) {
	credentials, err := unix.GetsockoptUcred(fd, unix.SOL_SOCKET, unix.SO_PEERCRED)
	if err != nil {
		return 0, err
	}
	return credentials.Uid, nil
}
