// Package pattern parses text and JSON with placeholders, and holds the filters that may follow one.
// What a placeholder stands for is its caller's business.
package pattern

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/sidesign/sidesign/internal/suggest"
)

// A Pattern is text with placeholders, such as "{timestamp}.{payload|sha256|hex}". "{{" and "}}" are plain braces.
type Pattern []Part

// A Part is plain text, or else a placeholder: {Name:Arg?|filter|filter}.
type Part struct {
	Text     []byte
	Name     string
	Arg      string
	Optional bool
	Filters  Filters
}

// Must parses a pattern that is written in the code.
func Must(text string) (p Pattern) {
	if err := p.UnmarshalText([]byte(text)); err != nil {
		panic(err)
	}
	return p
}

// UnmarshalText parses a pattern.
func (p *Pattern) UnmarshalText(source []byte) error {
	*p = nil
	for text := string(source); text != ""; {
		switch brace := strings.IndexAny(text+"{", "{}"); {
		case brace > 0:
			*p, text = append(*p, Part{Text: []byte(text[:brace])}), text[brace:]
		case strings.HasPrefix(text, "{{") || strings.HasPrefix(text, "}}"):
			*p, text = append(*p, Part{Text: []byte(text[:1])}), text[2:]
		default:
			inside, after, closed := strings.Cut(text[1:], "}")
			if text[0] == '}' || !closed {
				return errors.New("a brace is not matched; write {{ or }} for a plain one")
			}
			placeholder, err := parsePlaceholder(inside)
			if err != nil {
				return err
			}
			*p, text = append(*p, placeholder), after
		}
	}
	return nil
}

func parsePlaceholder(inside string) (p Part, err error) {
	words := strings.Split(inside, "|")
	words[0], p.Optional = strings.CutSuffix(words[0], "?")
	if p.Name, p.Arg, _ = strings.Cut(words[0], ":"); p.Name == "" {
		return p, errors.New("a placeholder has no name; write {{ and }} for plain braces")
	}
	for _, name := range words[1:] {
		if filters[name] == nil {
			return p, fmt.Errorf("unknown filter %q; %s", suggest.Clip(name), suggest.Hint(name, slices.Collect(maps.Keys(filters))))
		}
		p.Filters = append(p.Filters, filters[name])
	}
	return p, nil
}

// Uses reports whether the pattern itself has the placeholder.
func (p Pattern) Uses(name string) bool {
	return slices.ContainsFunc(p, func(one Part) bool { return one.Name == name })
}

// Shows reports whether the pattern holds a value unfiltered, so that a receiver can read it back.
func (p Pattern) Shows(name string) bool {
	return slices.ContainsFunc(p, func(one Part) bool { return one.Name == name && len(one.Filters) == 0 })
}

// Sole returns the placeholder's name if the pattern is just that, unfiltered, and otherwise "".
func (p Pattern) Sole() string {
	if len(p) != 1 || len(p[0].Filters) > 0 {
		return ""
	}
	return p[0].Name
}

// JoinsPlaceholders reports whether two placeholders have nothing between them.
func (p Pattern) JoinsPlaceholders() bool {
	for i := 1; i < len(p); i++ {
		if p[i-1].Name != "" && p[i].Name != "" {
			return true
		}
	}
	return false
}

// HasText reports whether the pattern's plain text has a character that satisfies f.
func (p Pattern) HasText(f func(rune) bool) bool {
	return slices.ContainsFunc(p, func(one Part) bool { return strings.ContainsFunc(string(one.Text), f) })
}

// Split cuts the pattern at each separator in its plain text.
func (p Pattern) Split(separator string) []Pattern {
	members := []Pattern{nil}
	for _, one := range p {
		if one.Name != "" {
			members[len(members)-1] = append(members[len(members)-1], one)
			continue
		}
		for i, text := range strings.Split(string(one.Text), separator) {
			if i > 0 {
				members = append(members, nil)
			}
			if text != "" {
				members[len(members)-1] = append(members[len(members)-1], Part{Text: []byte(text)})
			}
		}
	}
	return members
}
