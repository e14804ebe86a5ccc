package config

import (
	"fmt"
	"slices"
)

// waysRound finds the profiles that give p's callers signatures by p's key without p's rules. One that
// limits methods or URLs may well be kept away from what the rules guard, so it is the lesser kind.
func (c *Config) waysRound(p *Profile) (open, lesser []string) {
	if p.Key == "" || p.Allow.Rules == nil {
		return nil, nil
	}
	for _, name := range c.ProfileNames() {
		other := c.Profiles[name]
		if other.Key != p.Key || other.Allow.Rules != nil || !shareACaller(p.Allow.UIDs, other.Allow.UIDs) {
			continue
		}
		note := fmt.Sprintf("profile %q signs with the same key and has no rules, so a caller can pass these by\nhint: give it rules, other allow.uids or a key of its own", name)
		if other.Allow.Methods == nil && other.Allow.URLs == nil {
			open = append(open, note)
		} else {
			lesser = append(lesser, note)
		}
	}
	return open, lesser
}

func shareACaller(a, b []uint32) bool {
	return a == nil || b == nil || slices.ContainsFunc(a, func(uid uint32) bool { return slices.Contains(b, uid) })
}
