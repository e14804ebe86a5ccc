package jsonform

import "bytes"

// Size returns a length that Rewrite's result does not pass. It allocates nothing.
func (s Style) Size(body []byte) int {
	const longestNumber = 25 // -0.0000012345678901234567
	if start := bytes.TrimLeft(body, " \t\r\n"); len(start) == 0 || !bytes.ContainsAny(start[:1], `{["-0123456789`) {
		return len(body)
	}
	size, quoted, escaped := len(body), false, false
	for i, c := range body {
		switch {
		case escaped:
			escaped = false
		case c == '"':
			quoted = !quoted
		case quoted && c == '\\':
			escaped = true
		case quoted:
			if s.EscapeUnicode && c > '~' {
				size += escapeGrowth(c)
			}
		case s.Spaces && (c == ',' || c == ':'):
			size++
		case s.Canonical && (c == 'e' || c == 'E') && i > 0 && body[i-1] <= '9': // an exponent may be written out
			size += longestNumber - len("1e1")
		}
	}
	return size
}

// escapeGrowth returns what \uXXXX adds to the character that starts with c.
func escapeGrowth(c byte) int {
	switch {
	case c >= 0xF0:
		return 12 - 4
	case c >= 0xE0:
		return 6 - 3
	case c >= 0xC0:
		return 6 - 2
	case c == 0x7F:
		return 6 - 1
	}
	return 0
}
