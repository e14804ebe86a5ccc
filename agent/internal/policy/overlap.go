package policy

import "github.com/sidesign/sidesign/signer"

// Covers reports whether url lies under the prefix.
func (p Prefix) Covers(url signer.URL) bool { return p.matches(url) }

// Overlaps reports whether some URL lies under both prefixes.
func (p Prefix) Overlaps(other Prefix) bool { return p.Covers(other.URL) || other.Covers(p.URL) }
