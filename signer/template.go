package signer

import (
	"bytes"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/sidesign/sidesign/internal/algorithm"
	"github.com/sidesign/sidesign/internal/jsonform"
)

// templateEngine signs text that is filled in from the request.
type templateEngine struct {
	PayloadTemplate   pattern `yaml:"payload_template"`
	SignatureTemplate pattern `yaml:"signature_template"`
	// HeadersMap names the header that carries each value. An empty name sends none.
	HeadersMap        map[string]string `yaml:"headers_map" oneof:"signature timestamp nonce identity client_id merchant_id key_id"`
	ClientID          *string           `yaml:"client_id"`
	MerchantID        *string           `yaml:"merchant_id"`
	Identity          *string           `yaml:"identity"`
	Timespec          string            `yaml:"timespec" oneof:"seconds milliseconds microseconds"`
	UseNonce          bool              `yaml:"use_nonce"`
	DataEncoding      string            `yaml:"data_encoding" oneof:"plain base64"`
	PayloadEncoding   string            `yaml:"payload_encoding" oneof:"plain base64"`
	SignatureEncoding string            `yaml:"signature_encoding" oneof:"base64 hex base64url"`
	ReformatJSON      bool              `yaml:"reformat_json"`
	Spaces            bool              `yaml:"spaces"`
	SortKeys          bool              `yaml:"sort_keys"`
	EscapeUnicode     bool              `yaml:"escape_unicode"`
	EmptyPayload      string            `yaml:"empty_payload"`
	URLForm           string            `yaml:"url_form" oneof:"full path path_query"`
	nonceOptions
	sharedOptions

	fixed          map[string]string // those of client_id, merchant_id and identity that are set
	signatureShape *regexp.Regexp    // reads SignatureTemplate back
}

// values are the texts of a template's placeholders that are no part of the request, by name.
type values map[string]string

// carried lists the values that travel beside the signature.
var carried = []string{"timestamp", "nonce", "identity", "client_id", "merchant_id", "key_id"}

var timeUnits = map[string]time.Duration{"seconds": time.Second, "milliseconds": time.Millisecond, "microseconds": time.Microsecond}

func newTemplate() engine {
	return &templateEngine{
		PayloadTemplate:   mustPattern("{timestamp}{client_id}{request_method}{url}{payload}"),
		SignatureTemplate: mustPattern("{signature}"),
		HeadersMap: map[string]string{
			"signature": "X-Signature", "timestamp": "X-Timestamp", "nonce": "X-Nonce",
			"identity": "X-Identity", "client_id": "X-Client-Id", "merchant_id": "X-Merchant-Id",
		},
		Timespec: "seconds", DataEncoding: "plain", PayloadEncoding: "plain", SignatureEncoding: "base64",
		ReformatJSON: true, EscapeUnicode: true, URLForm: "full",
		nonceOptions:  nonceOptions{"alnum", 16},
		sharedOptions: sharedOptions{MaxSkew: defaultMaxSkew},
	}
}

func (e *templateEngine) uses(name string) bool {
	return e.PayloadTemplate.uses(name) || e.SignatureTemplate.uses(name)
}

// sends reports whether a receiver can read a value from the headers.
func (e *templateEngine) sends(name string) bool {
	return e.HeadersMap[name] != "" || e.SignatureTemplate.shows(name)
}

func (e *templateEngine) validate() (err error) {
	e.fixed = map[string]string{}
	for name, value := range map[string]*string{"client_id": e.ClientID, "merchant_id": e.MerchantID, "identity": e.Identity} {
		switch {
		case value == nil && e.uses(name):
			return fmt.Errorf(`a template has {%s}, but the option %s is not set; set it, to "" if it is empty`, name, name)
		case value == nil:
		case strings.ContainsFunc(*value, isControl) || trimBlanks(*value) != *value:
			return fmt.Errorf("%s holds a control character, or a space at one end", name)
		default:
			e.fixed[name] = *value
		}
	}
	switch {
	case len(e.PayloadTemplate) == 0 || e.PayloadTemplate.uses("signature"):
		return errors.New("payload_template must not be empty or have {signature}")
	case !e.SignatureTemplate.shows("signature"):
		return errors.New("signature_template must have {signature}; signature_encoding says how it is written")
	case slices.ContainsFunc(e.SignatureTemplate, func(p part) bool { return bytes.ContainsFunc(p.text, isControl) }):
		return errors.New("signature_template holds a line break or other control character, which no header can")
	case e.coversOwnHeader():
		return errors.New("a template cannot have the header that carries the signature")
	case e.uses("nonce") && !e.UseNonce:
		return errors.New("a template has {nonce}, but use_nonce is false")
	case e.PayloadTemplate.uses("timestamp") && !e.sends("timestamp"), e.PayloadTemplate.uses("nonce") && !e.sends("nonce"):
		return errors.New("the timestamp or nonce is signed but never sent; name it in headers_map or signature_template")
	}
	if err := e.validateHeadersMap(); err != nil {
		return fmt.Errorf("headers_map: %w", err)
	}
	if err := e.validateNonce(); err != nil {
		return err
	}
	e.signatureShape, err = e.shape()
	return err
}

func (e *templateEngine) coversOwnHeader() bool {
	return slices.ContainsFunc(slices.Concat(e.PayloadTemplate, e.SignatureTemplate), func(p part) bool {
		return p.name == "header" && strings.EqualFold(p.header, e.HeadersMap["signature"])
	})
}

func (e *templateEngine) validateHeadersMap() error {
	if e.HeadersMap["signature"] == "" {
		return errors.New("signature needs a header")
	}
	taken := map[string]bool{}
	for _, header := range e.HeadersMap {
		if header == "" {
			continue
		}
		if err := CheckHeader(header); err != nil {
			return err
		}
		if taken[strings.ToLower(header)] {
			return fmt.Errorf(`two values go to %s; map one of them to "" to leave it out`, header)
		}
		taken[strings.ToLower(header)] = true
	}
	return nil
}

func (e *templateEngine) fits(Suite) error { return nil }

func (e *templateEngine) needsKeyID() bool { return e.uses("key_id") || e.sends("key_id") }

func (e *templateEngine) checkKeyID(id string) error {
	if e.SignatureTemplate.shows("key_id") {
		return e.checkQuotable("the key id", []byte(id))
	}
	return nil
}

func (e *templateEngine) checkQuotable(what string, value []byte) error {
	if e.SignatureTemplate.quotes() && bytes.ContainsAny(value, `"\`) {
		return fmt.Errorf("%s holds a quote or a backslash, which would break out of signature_template's quotes", what)
	}
	return nil
}

func (e *templateEngine) signsBody() bool {
	return slices.ContainsFunc(e.PayloadTemplate, func(p part) bool {
		return p.name == "payload" && !slices.ContainsFunc(p.filters, func(f string) bool { return algorithm.Hash(f).Crypto() != 0 })
	})
}

func (e *templateEngine) style() jsonform.Style {
	return jsonform.Style{Spaces: e.Spaces, SortKeys: e.SortKeys, EscapeUnicode: e.EscapeUnicode}
}

func (e *templateEngine) reformats() bool { return e.ReformatJSON && e.uses("payload") }

func (e *templateEngine) prepare(m *message) error {
	if e.reformats() {
		return m.reformat(e.style())
	}
	return nil
}

func (e *templateEngine) draft(m *message, s stamp) (base []byte, attach func([]byte) error, err error) {
	given := values{"key_id": s.keyID, "timestamp": strconv.FormatInt(s.time.UnixMicro()/timeUnits[e.Timespec].Microseconds(), 10)}
	if e.UseNonce {
		if given["nonce"], err = e.newNonce(s.random); err != nil {
			return nil, nil, err
		}
	}
	for _, name := range carried {
		if header, value := e.HeadersMap[name], e.text(name, &m.Request, given); header != "" && value != "" {
			m.set(header, value)
		}
	}
	base, err = e.base(&m.Request, given)
	return base, func(signature []byte) error {
		given["signature"] = string(filters[e.SignatureEncoding](signature))
		header, err := e.signatureHeader(&m.Request, given)
		m.set(e.HeadersMap["signature"], header)
		return err
	}, err
}

func (e *templateEngine) base(r *Request, given values) ([]byte, error) {
	base, err := e.PayloadTemplate.fill(func(p part) ([]byte, error) { return e.value(p, r, given) })
	if e.PayloadEncoding == "base64" {
		base = filters["base64"](base)
	}
	return base, err
}

func (e *templateEngine) signatureHeader(r *Request, given values) (string, error) {
	header, err := e.SignatureTemplate.fill(func(p part) ([]byte, error) {
		value, err := e.value(p, r, given)
		if err != nil {
			return nil, err
		}
		return value, e.checkQuotable("{"+p.name+"}", value)
	})
	return string(header), err
}

func (e *templateEngine) value(p part, r *Request, given values) ([]byte, error) {
	switch {
	case p.name == "payload":
		return e.payload(r, p.filters)
	case p.name != "header":
		return applyFilters([]byte(e.text(p.name, r, given)), p.filters), nil
	case r.lines(p.header) == nil:
		return nil, fmt.Errorf("the template covers header %q, which the request does not have", p.header)
	}
	return applyFilters([]byte(r.get(p.header)), p.filters), nil
}

func (e *templateEngine) payload(r *Request, filterNames []string) ([]byte, error) {
	if e.DataEncoding == "base64" {
		filterNames = append([]string{"base64"}, filterNames...)
	}
	if !r.hasBody() {
		return applyFilters([]byte(e.EmptyPayload), filterNames), nil
	}
	if len(r.digests) == 0 {
		return applyFilters(r.body, filterNames), nil
	}
	for name, sum := range r.digests {
		if len(filterNames) > 0 && filterNames[0] == string(digestHashes[name]) {
			return applyFilters(sum, filterNames[1:]), nil
		}
	}
	return nil, errors.New("this scheme signs the body itself, so body_digest cannot stand in for it; give body or body_base64")
}

func (e *templateEngine) text(name string, r *Request, given values) string {
	switch {
	case name == "request_method":
		return r.method
	case name == "host":
		return r.url.authority
	case name == "path", name == "url" && e.URLForm == "path":
		return r.url.path
	case name == "url" && e.URLForm == "path_query":
		return r.url.Target()
	case name == "url":
		return r.url.received()
	case name == "query":
		return r.url.RawQuery()
	case name == "sorted_query":
		return strings.Join(slices.Sorted(strings.SplitSeq(r.url.RawQuery(), "&")), "&")
	}
	if value, ok := e.fixed[name]; ok {
		return value
	}
	return given[name]
}
