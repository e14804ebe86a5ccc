// Package amount holds sums of money exactly, as whole numbers of a very small unit.
package amount

import (
	"bytes"
	"errors"
	"math/big"
	"strconv"
	"strings"
	"sync"
)

// The most digits that an amount has before and after its point. They leave room for tokens
// that are counted in their smallest unit, and keep a caller from making arithmetic slow.
const (
	MaxWhole    = 36
	MaxFraction = 24
)

// The reasons for which text is no amount. Neither quotes it.
var (
	ErrNotPlain = errors.New("is not a plain decimal such as 1250.50, with no sign, exponent, separator, space or leading zero")
	ErrTooLong  = errors.New("has over 36 digits before its point or 24 after it")
)

// An Amount is a non-negative decimal that never changes. The zero Amount is 0.
type Amount struct{ units *big.Int }

var (
	zero    = new(big.Int)
	padding = strings.Repeat("0", MaxFraction)
)

// Parse reads the one spelling on which all parsers agree. A leading zero is octal to some.
func Parse(text []byte) (Amount, error) {
	whole, fraction, hasPoint := bytes.Cut(text, []byte("."))
	if !isDigits(whole) || hasPoint && !isDigits(fraction) || len(whole) > 1 && whole[0] == '0' {
		return Amount{}, ErrNotPlain
	}
	if fraction = bytes.TrimRight(fraction, "0"); len(whole) > MaxWhole || len(fraction) > MaxFraction {
		return Amount{}, ErrTooLong
	}
	// Nearly all amounts fit a machine word, and big.Int is slow to read text.
	if digits, err := strconv.ParseUint(string(whole)+string(fraction), 10, 64); err == nil {
		return Amount{new(big.Int).Mul(new(big.Int).SetUint64(digits), powersOfTen()[MaxFraction-len(fraction)])}, nil
	}
	return FromUnits(string(whole) + string(fraction) + padding[len(fraction):])
}

var powersOfTen = sync.OnceValue(func() (powers []*big.Int) {
	for n := range int64(MaxFraction + 1) {
		powers = append(powers, new(big.Int).Exp(big.NewInt(10), big.NewInt(n), nil))
	}
	return powers
})

func isDigits(text []byte) bool {
	return len(text) > 0 && !bytes.ContainsFunc(text, func(r rune) bool { return r < '0' || r > '9' })
}

// UnmarshalText is Parse.
func (a *Amount) UnmarshalText(text []byte) (err error) {
	*a, err = Parse(text)
	return err
}

// FromUnits reads what Units wrote.
func FromUnits(digits string) (Amount, error) {
	units, ok := new(big.Int).SetString(digits, 10)
	if !ok || units.Sign() < 0 {
		return Amount{}, ErrNotPlain
	}
	return Amount{units}, nil
}

// Units returns the digits of the amount times ten to the power of MaxFraction.
func (a Amount) Units() string { return a.int().String() }

func (a Amount) int() *big.Int {
	if a.units == nil {
		return zero
	}
	return a.units
}

// IsZero reports whether the amount is 0.
func (a Amount) IsZero() bool { return a.int().Sign() == 0 }

// Compare returns -1, 0 or 1 as a is less than, equal to or more than b.
func (a Amount) Compare(b Amount) int { return a.int().Cmp(b.int()) }

// Plus returns a + b.
func (a Amount) Plus(b Amount) Amount {
	if a.IsZero() {
		return b
	}
	return Amount{new(big.Int).Add(a.units, b.int())}
}

// Minus returns a - b, or 0 if b is more.
func (a Amount) Minus(b Amount) Amount {
	if a.Compare(b) <= 0 {
		return Amount{}
	}
	return Amount{new(big.Int).Sub(a.units, b.int())}
}

// ShareOf returns about a / whole, for a gauge and never for a decision. Nothing is left of a whole of 0, so that gives 1.
func (a Amount) ShareOf(whole Amount) float64 {
	if whole.IsZero() {
		return 1
	}
	share, _ := new(big.Rat).SetFrac(a.int(), whole.units).Float64()
	return share
}

// String returns the shortest spelling.
func (a Amount) String() string {
	digits := padding + "0" + a.Units()
	point := len(digits) - MaxFraction
	whole := strings.TrimLeft(digits[:point-1], "0") + digits[point-1:point]
	return strings.TrimSuffix(whole+"."+strings.TrimRight(digits[point:], "0"), ".")
}
