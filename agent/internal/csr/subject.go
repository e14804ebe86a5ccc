package csr

import (
	"crypto/x509/pkix"
	"encoding/asn1"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"
)

type attribute struct {
	name string
	oid  asn1.ObjectIdentifier
	kind string // the type of string, as package asn1 names it
}

var attributes = []attribute{
	{"CN", asn1.ObjectIdentifier{2, 5, 4, 3}, "utf8"},
	{"O", asn1.ObjectIdentifier{2, 5, 4, 10}, "utf8"},
	{"OU", asn1.ObjectIdentifier{2, 5, 4, 11}, "utf8"},
	{"C", asn1.ObjectIdentifier{2, 5, 4, 6}, "printable"},
	{"ST", asn1.ObjectIdentifier{2, 5, 4, 8}, "utf8"},
	{"L", asn1.ObjectIdentifier{2, 5, 4, 7}, "utf8"},
	{"street", asn1.ObjectIdentifier{2, 5, 4, 9}, "utf8"},
	{"postalCode", asn1.ObjectIdentifier{2, 5, 4, 17}, "utf8"},
	{"serialNumber", asn1.ObjectIdentifier{2, 5, 4, 5}, "printable"},
	{"organizationIdentifier", asn1.ObjectIdentifier{2, 5, 4, 97}, "utf8"},
	{"emailAddress", asn1.ObjectIdentifier{1, 2, 840, 113549, 1, 9, 1}, "ia5"},
	{"DC", asn1.ObjectIdentifier{0, 9, 2342, 19200300, 100, 1, 25}, "ia5"},
	{"UID", asn1.ObjectIdentifier{0, 9, 2342, 19200300, 100, 1, 1}, "utf8"},
}

// ParseSubject reads RFC 4514's "CN=a,O=b", which names the last part first, or openssl's "/O=b/CN=a".
func ParseSubject(text string) (pkix.RDNSequence, error) {
	text, inOrder := strings.CutPrefix(text, "/")
	separator := byte(',')
	if inOrder {
		separator = '/'
	}
	var subject pkix.RDNSequence
	for _, part := range splitUnescaped(text, separator) {
		name, value, found := strings.Cut(part, "=")
		if !found {
			return nil, fmt.Errorf(`%q is not NAME=VALUE; inside a value, write \%c for %[2]c`, part, separator)
		}
		pair, err := parsePair(strings.TrimSpace(name), value)
		if err != nil {
			return nil, fmt.Errorf("%q: %w", part, err)
		}
		subject = append(subject, pkix.RelativeDistinguishedNameSET{pair})
	}
	if !inOrder {
		slices.Reverse(subject)
	}
	return subject, nil
}

func splitUnescaped(text string, separator byte) (parts []string) {
	start := 0
	for i := 0; i < len(text); i++ {
		switch text[i] {
		case '\\':
			i++
		case separator:
			parts, start = append(parts, text[start:i]), i+1
		}
	}
	return append(parts, text[start:])
}

func parsePair(name, escaped string) (pair pkix.AttributeTypeAndValue, err error) {
	a, err := attributeNamed(name)
	if err != nil {
		return pair, err
	}
	value, err := unescape(escaped)
	switch {
	case err != nil:
		return pair, err
	case value == "" || !utf8.ValidString(value) || strings.ContainsFunc(value, unicode.IsControl):
		return pair, errors.New("the value must be UTF-8 text, not empty and with no control character")
	case a.name == "C" && (len(value) != 2 || strings.Trim(value, "ABCDEFGHIJKLMNOPQRSTUVWXYZ") != ""):
		return pair, errors.New("a country is two capital letters, such as SG")
	}
	der, err := asn1.MarshalWithParams(value, a.kind)
	if err != nil {
		return pair, fmt.Errorf("the value has a character that %s cannot hold", a.name)
	}
	return pkix.AttributeTypeAndValue{Type: a.oid, Value: asn1.RawValue{FullBytes: der}}, nil
}

func attributeNamed(name string) (attribute, error) {
	var names []string
	for _, a := range attributes {
		if strings.EqualFold(name, a.name) || name == a.oid.String() {
			return a, nil
		}
		names = append(names, a.name)
	}
	other := attribute{name: name, kind: "utf8"}
	for arc := range strings.SplitSeq(name, ".") {
		number, _ := strconv.ParseUint(arc, 10, 31) // a bad arc fails the comparison below
		other.oid = append(other.oid, int(number))
	}
	if _, err := asn1.Marshal(other.oid); err != nil || other.oid.String() != name {
		return other, fmt.Errorf("the name must be one of %s, or a dotted identifier", strings.Join(names, ", "))
	}
	return other, nil
}

// unescape drops the spaces around a value, and reads \X and \HH. It refuses the characters with
// which other tools quote, join or encode values, rather than take them for text.
func unescape(escaped string) (string, error) {
	escaped = strings.TrimLeft(escaped, " ")
	var value []byte
	kept := 0
	for i := 0; i < len(escaped); i++ {
		switch c := escaped[i]; {
		case c == '"' || c == '+' || c == ';' || c == '#' && i == 0:
			return "", fmt.Errorf(`inside a value, write \%c for %[1]c`, c)
		case c == ' ':
			value = append(value, c)
			continue
		case c != '\\':
			value = append(value, c)
		case i+1 < len(escaped) && strings.IndexByte(` "#+,/;<=>\`, escaped[i+1]) >= 0:
			value, i = append(value, escaped[i+1]), i+1
		default:
			decoded, err := hex.DecodeString(escaped[i+1 : min(i+3, len(escaped))])
			if err != nil || len(decoded) != 1 {
				return "", errors.New(`inside a value, write \\ for \`)
			}
			value, i = append(value, decoded[0]), i+2
		}
		kept = len(value)
	}
	return string(value[:kept]), nil
}
