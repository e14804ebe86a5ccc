package signer

import "github.com/sidesign/sidesign/signer/internal/pattern"

// Measure tells, without copying the body, the most bytes that it can become once the scheme has
// re-formatted it, and about how many more than its own are held while it is signed or read.
// Both hold whatever headers the request has or is given later.
func (s *Scheme) Measure(r *Request) (body, memory int) {
	body = len(r.body)
	if style := s.engine.style(); style != nil {
		body = style.Size(r.body)
		memory = body
		memory += s.engine.weigh(len(r.body)).memory // a received body is also read as it is
	}
	return body, memory + s.engine.weigh(body).memory
}

// SignsBody reports whether the base holds the body itself, and so grows with it.
func (s *Scheme) SignsBody() bool {
	const large = 1 << 20
	return s.engine.weigh(large).size >= large
}

// A weight counts only what comes of the body: the size of a text, and the memory taken to make it.
type weight struct{ size, memory int }

func (w weight) plus(other weight) weight {
	return weight{w.size + other.size, w.memory + other.memory}
}

func (w weight) through(filter *pattern.Filter) weight {
	const most = 1 << 40 // so that a long chain of filters cannot overflow
	size := min(filter.Grow(w.size), most)
	return weight{size, w.memory + size}
}

func (o *valueOptions) weighPattern(p pattern.Pattern, body int) (all weight) {
	for _, one := range p {
		var w weight
		filters := one.Filters
		if named, isNamed := o.Values[one.Name]; isNamed {
			w = o.weighPattern(named.Text, body).plus(o.weighJSON(named.JSON, body))
		} else if one.Name == "payload" {
			w.size, filters = body, o.payloadFilters(one)
		}
		for _, filter := range filters {
			w = w.through(filter)
		}
		all = all.plus(w)
	}
	if len(p) > 1 {
		all.memory += all.size
	}
	return all
}

func (o *valueOptions) weighJSON(object pattern.Object, body int) (all weight) {
	const longestEscape = len(`\u0000`)
	for _, p := range object.Patterns() {
		w := o.weighPattern(p, body)
		all = all.plus(weight{longestEscape * w.size, w.memory + 2*longestEscape*w.size})
	}
	return all
}

// weighCarrier counts the copies that are made of a form whose fields are taken out or added.
func (c *carrier) weighCarrier(o *valueOptions, body int) int {
	if inForm := len(c.owned("form", o.form)); inForm > 0 || c.owned("query", o.query) != nil {
		return 3 * (1 + inForm) * body
	}
	return 0
}
