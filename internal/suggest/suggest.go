// Package suggest finds the known name that a mistyped one was probably meant to be, and keeps
// what was typed fit to be quoted.
package suggest

import (
	"fmt"
	"slices"
	"strings"

	"github.com/agnivade/levenshtein"
)

const (
	maxTyped  = 64
	maxListed = 30
)

// Hint returns a clause for an error message: the nearest known name, or else the known ones.
func Hint(typed string, known []string) string {
	known = slices.Sorted(slices.Values(known))
	typed = strings.ToLower(Clip(typed))
	nearest, least := "", max(2, len(typed)/3)+1
	for _, name := range known {
		if distance := levenshtein.ComputeDistance(typed, strings.ToLower(name)); distance < least {
			nearest, least = name, distance
		}
	}
	switch {
	case nearest != "":
		return fmt.Sprintf("did you mean %q?", nearest)
	case len(known) == 0:
		return "there are none"
	case len(known) > maxListed:
		known = append(known[:maxListed], "...")
	}
	return "known: " + strings.Join(known, ", ")
}

// Clip shortens a caller's name so that it can be quoted in a message.
func Clip(typed string) string {
	if len(typed) <= maxTyped {
		return typed
	}
	return strings.ToValidUTF8(typed[:maxTyped], "") + "..."
}
