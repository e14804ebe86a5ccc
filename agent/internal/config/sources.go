package config

import (
	"crypto/sha256"
	"io/fs"
	"maps"
	"os"
	"time"

	"github.com/sidesign/sidesign/internal/textfile"
)

const (
	// inPlaceQuiet is how long a config that was not replaced by a rename must rest. Half of one can
	// be valid, and lack its restrictions.
	inPlaceQuiet = 5 * time.Second
	// largeFile is the size past which a file is read again only if its size, time or identity has changed.
	largeFile = 64 << 10
)

// Sources records what a config's files held when it was read. Comparing contents, rather than
// watching for events, also catches the symlink swap by which Kubernetes updates a volume.
type Sources struct {
	config           string
	loaded, lastSeen map[string]content
	// quietUntil is set once the config is seen to change in place.
	quietUntil time.Time
}

// The zero content is that of a file which cannot be read.
type content struct {
	sum  [sha256.Size]byte
	info fs.FileInfo
}

func (c content) equal(other content) bool { return c.sum == other.sum }

func (s *Sources) readConfig(path string) ([]byte, error) {
	s.config = path
	return s.read(path)
}

func (s *Sources) read(path string) ([]byte, error) {
	if s.loaded == nil {
		s.loaded = map[string]content{}
	}
	info, _ := os.Stat(path) // first, so that a change during the read shows later
	data, err := textfile.ReadBytes(path)
	if _, again := s.loaded[path]; !again {
		s.loaded[path] = content{sha256.Sum256(data), info}
	}
	return data, err
}

// Look reads the files again. They have changed if they differ from when they were loaded, and are
// settled if nobody seems to be writing them: only then is it safe to load them.
func (s *Sources) Look(now time.Time) (changed, settled bool) {
	before := s.lastSeen
	if before == nil {
		before = s.loaded
	}
	seen := Sources{loaded: make(map[string]content, len(before))}
	for path, was := range before {
		if was.isLargeAndUntouched(path, now) {
			seen.loaded[path] = was
		} else {
			_, _ = seen.read(path)
		}
	}
	s.lastSeen = seen.loaded
	if was, is := before[s.config], s.lastSeen[s.config]; !was.equal(is) {
		if s.quietUntil = (time.Time{}); was.info == nil || is.info == nil || os.SameFile(was.info, is.info) {
			s.quietUntil = now.Add(inPlaceQuiet)
		}
	}
	changed = !maps.EqualFunc(s.lastSeen, s.loaded, content.equal)
	settled = maps.EqualFunc(s.lastSeen, before, content.equal) && !now.Before(s.quietUntil)
	return changed, settled && (s.loaded[s.config].equal(s.lastSeen[s.config]) || !isOpenForWriting(s.config))
}

// isLargeAndUntouched distrusts a recent time, since a second write within the clock's grain would not move it.
func (c content) isLargeAndUntouched(path string, now time.Time) bool {
	if c.info == nil || c.info.Size() <= largeFile || now.Sub(c.info.ModTime()) < 3*time.Second {
		return false
	}
	info, err := os.Stat(path)
	return err == nil && os.SameFile(info, c.info) && info.Size() == c.info.Size() && info.ModTime().Equal(c.info.ModTime())
}

// Saw reports whether loaded has the config that the last Look saw, and not a later one that has yet to settle.
func (s *Sources) Saw(loaded *Sources) bool {
	return s.lastSeen[s.config].equal(loaded.loaded[s.config])
}
