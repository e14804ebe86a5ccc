package config

import (
	"crypto/sha256"
	"maps"

	"github.com/sidesign/sidesign/internal/textfile"
)

// Sources records what a config's files held when it was read. Comparing contents, rather than
// watching for events, also catches the symlink swap by which Kubernetes updates a volume.
type Sources struct {
	loaded, lastSeen map[string][sha256.Size]byte
}

func (s *Sources) read(path string) ([]byte, error) {
	data, err := textfile.ReadBytes(path)
	if s.loaded == nil {
		s.loaded = map[string][sha256.Size]byte{}
	}
	s.loaded[path] = sha256.Sum256(data)
	return data, err
}

// Changed reports whether the files differ from when they were read, and are the same as at the
// previous call. That wait keeps a file which is still being written from being loaded.
func (s *Sources) Changed() bool {
	var now Sources
	for path := range s.loaded {
		_, _ = now.read(path) // an unreadable file counts as empty
	}
	settled := maps.Equal(now.loaded, s.lastSeen)
	s.lastSeen = now.loaded
	return settled && !maps.Equal(now.loaded, s.loaded)
}
