package keyring

import (
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"time"

	"github.com/sidesign/sidesign/internal/textfile"
	"github.com/sidesign/sidesign/signer"
)

const (
	keyIDPlaceholder = "{key_id}"
	// watchEvery is how often the files of headers that follow the version are compared.
	watchEvery = time.Second
)

// FollowsVersion reports whether a header's path names one file for each key id.
func FollowsVersion(path string) bool { return strings.Contains(path, keyIDPlaceholder) }

// readHeaders returns the values that go with a key id.
func (u Use) readHeaders(id string) (map[string]string, error) {
	switch {
	case len(u.HeaderFiles) == 0:
		return nil, nil
	case id == "":
		return nil, errors.New("it has no key id to put in the name of a header's file\nhint: set the profile's key_id")
	case id == "." || id == ".." || strings.ContainsAny(id, `/\`):
		// Whoever may set a tag must not be able to have any file sent out as a header.
		return nil, errors.New("its key id cannot be part of a file's name, since it could lead out of the folder")
	}
	values := make(map[string]string, len(u.HeaderFiles))
	var damaged error
	for _, name := range slices.Sorted(maps.Keys(u.HeaderFiles)) {
		path := strings.ReplaceAll(u.HeaderFiles[name], keyIDPlaceholder, id)
		value, err := readValue(path)
		missing := errors.Is(err, fs.ErrNotExist)
		if err != nil && u.Scheme.KeyIDIsSecret() {
			err = errors.New(strings.ReplaceAll(err.Error(), path, u.HeaderFiles[name]))
		}
		if missing {
			return nil, fmt.Errorf("it has no value for header %s: %w\nhint: put the value that goes with its key id in that file", name, err)
		}
		if err == nil {
			err = signer.CheckHeader(name, value)
		}
		if values[name] = value; err != nil && damaged == nil {
			damaged = unreadable{fmt.Errorf("its value for header %s cannot be read: %w", name, err)}
		}
	}
	if damaged != nil {
		return nil, damaged
	}
	return values, nil
}

// readValue looks twice for a missing file: Kubernetes deletes the folder that a link has just led to.
func readValue(path string) (string, error) {
	value, err := textfile.ReadLine(path)
	if errors.Is(err, fs.ErrNotExist) {
		return textfile.ReadLine(path)
	}
	return value, err
}

// headersOf keeps the last good values while a file is there but is empty or damaged, as when it is being written.
func (b *Binding) headersOf(c, before *Candidate) (map[string]string, error) {
	values, err := b.use.readHeaders(c.ID)
	if isUnreadable(err) && before.ID == c.ID && before.Headers != nil {
		return before.Headers, nil
	}
	return values, err
}

// watchHeaders takes in changed files until the binding is closed. It asks nothing of the backend, which may be away.
func (b *Binding) watchHeaders() {
	ticker := time.NewTicker(watchEvery)
	defer ticker.Stop()
	for {
		select {
		case <-b.closed:
			return
		case <-ticker.C:
		}
		b.Key.mu.Lock()
		if slices.ContainsFunc(b.Current().Candidates, b.headersChanged) {
			b.choose()
		}
		b.Key.mu.Unlock()
	}
}

func (b *Binding) headersChanged(c *Candidate) bool {
	values, _ := b.headersOf(c, c)
	return !maps.Equal(values, c.Headers)
}
