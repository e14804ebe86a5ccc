package signer

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/sidesign/sidesign/signer/internal/pattern"
)

// An envelope is the text around a signature or token, and the place where that goes.
type envelope struct {
	SignatureTemplate pattern.Pattern `yaml:"signature_template"`
	carrier

	flat  pattern.Pattern // SignatureTemplate with its named values written out
	whole form
	lists []memberList
}

// A memberList is the template read as a list, in which a sender may repeat the signature's member and add others.
type memberList struct {
	separator string
	members   []form
}

// validateEnvelope takes the bytes of a signature as a regular expression's class has them.
func (e *envelope) validateEnvelope(o *valueOptions, own []pattern.Pattern, signatureBytes string) (err error) {
	e.flat = o.inline(e.SignatureTemplate)
	if e.whole, err = o.newForm(e.flat, signatureBytes); err != nil {
		return err
	}
	switch {
	case !e.whole.gives("signature") && (e.flat.Uses("signature") || !o.reaches("signature", e.flat)):
		return errors.New("signature_template must have {signature}, with no filter but percent; signature_encoding says how it is written")
	case e.flat.HasText(isControl):
		return errors.New("signature_template holds a line break or other control character, which no header can")
	}
	for _, separator := range []string{",", " ", ";"} {
		list := memberList{separator: separator}
		for _, member := range e.flat.Split(separator) {
			f, err := o.newForm(member, signatureBytes)
			if err != nil {
				return err
			}
			list.members = append(list.members, f)
		}
		e.lists = append(e.lists, list)
	}
	return e.validateCarrier(o, own)
}

// readable reports why a receiver could not learn the values that the signed patterns need. alsoGives may be nil.
func (e *envelope) readable(o *valueOptions, signed []pattern.Pattern, alsoGives func(name string) bool) error {
	switch {
	case !e.whole.gives("signature") || o.draws(fromKey, e.flat) || e.SignatureTo.kind == "body":
		return errors.New("the signature is sent in a form that cannot be read back")
	case e.flat.JoinsPlaceholders():
		return errors.New("signature_template has two placeholders with nothing between them, so they cannot be read back")
	}
	for _, name := range []string{"timestamp", "expires", "nonce", "key_id"} {
		given := e.whole.gives(name) || o.settingsGive(name) || alsoGives != nil && alsoGives(name)
		if !given && (o.reaches(name, signed...) || o.reaches(name, e.flat)) {
			return fmt.Errorf("a template has {%s}, but no header carries it", name)
		}
	}
	return nil
}

func (e *envelope) checkQuotable(what string, value []byte) error {
	if bytes.ContainsAny(value, `"\`) && e.flat.HasText(func(r rune) bool { return r == '"' }) {
		return fmt.Errorf("%s holds a quote or a backslash, which would break out of signature_template's quotes", what)
	}
	return nil
}

func (e *envelope) checkKeyID(id string) error {
	if e.flat.Shows("key_id") {
		return e.checkQuotable("the key id", []byte(id))
	}
	return nil
}

// text fills in the template, once the scope has the signature.
func (e *envelope) text(s *scope) (string, error) {
	pieces, err := s.aside().pieces(e.flat)
	if err != nil {
		return "", fmt.Errorf("signature_template: %w", err)
	}
	for i, one := range e.flat {
		if one.Name == "" {
			continue
		}
		if err := e.checkQuotable("{"+one.Name+"}", pieces[i]); err != nil {
			return "", err
		}
	}
	return string(bytes.Join(pieces, nil)), nil
}

func (e *envelope) seal(m *message, s *scope, signature string) error {
	s.give("signature", signature)
	text, err := e.text(s)
	e.SignatureTo.put(m, text)
	return err
}

// An opened envelope holds one of a request's signatures.
type opened struct {
	*scope
	text string
}

// open returns at least one envelope. Their request is as it was before the signature was put in.
func (e *envelope) open(o *valueOptions, r *Request) (all []opened, err error) {
	text, before, err := e.SignatureTo.take(r)
	if err != nil {
		return nil, err
	}
	settings, err := o.receive(before)
	if err != nil {
		return nil, err
	}
	candidates := []string{text}
	for _, list := range e.lists {
		candidates = append(candidates, list.singles(text)...)
	}
	for _, candidate := range candidates {
		seen := slices.ContainsFunc(all, func(earlier opened) bool { return earlier.text == candidate })
		if s := settings.fork(); !seen && e.whole.learn(candidate, s) {
			all = append(all, opened{s, candidate})
		}
	}
	switch {
	case len(all) == 0:
		return nil, fmt.Errorf("the %s does not have the form of signature_template, with the profile's options and encoding", e.SignatureTo)
	case len(all) > maxSignatures:
		return nil, errTooManySignatures
	}
	return all, nil
}

// singles rewrites a list as one text for each of its signatures, up to a few too many. Each other
// member of the template must be there just once, so that no value can be read in two ways.
func (l memberList) singles(text string) (texts []string) {
	if !strings.Contains(text, l.separator) {
		return nil
	}
	chosen := make([]string, len(l.members))
	var signatures []string
	var at int
	for i, member := range l.members {
		var found []string
		for item := range strings.SplitSeq(text, l.separator) {
			if len(found) > maxSignatures+len(l.members) {
				break
			}
			if member.expression.MatchString(item) {
				found = append(found, item)
			} else if item = trimBlanks(item); member.expression.MatchString(item) {
				found = append(found, item)
			}
		}
		switch {
		case member.gives("signature"):
			signatures, at = found, i
		case len(found) != 1:
			return nil
		default:
			chosen[i] = found[0]
		}
	}
	for _, signature := range slices.DeleteFunc(signatures, func(item string) bool { return slices.Contains(chosen, item) }) {
		chosen[at] = signature
		texts = append(texts, strings.Join(chosen, l.separator))
	}
	return texts
}

// checkOpened reports an envelope or a setting that does not follow from the rest of the request.
func (e *envelope) checkOpened(one opened) error {
	want, err := e.text(one.scope)
	if err != nil || trimBlanks(want) != one.text {
		return errDisagrees(e.SignatureTo)
	}
	return one.checkSettings()
}
