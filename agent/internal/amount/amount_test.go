package amount

import (
	"errors"
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	t.Parallel()
	longest := strings.Repeat("9", MaxWhole) + "." + strings.Repeat("9", MaxFraction)
	for text, want := range map[string]string{
		"0": "0", "0.00": "0", "100": "100", "100.50": "100.5", "0.001": "0.001", longest: longest, longest + "00": longest,
		"1844674407370955161.5": "1844674407370955161.5", "1844674407370955161.6": "1844674407370955161.6", // either side of 64 bits
	} {
		if got, err := Parse([]byte(text)); err != nil || got.String() != want {
			t.Errorf("%s: got %s, %v", text, got, err)
		}
	}
	for _, text := range []string{"", ".", "1.", ".5", "-0", "+1", "1e2", "010", "00.1", "0x10", "1_000", "1,000", " 1", "1\n", "1.2.3", "NaN", "١٢", "1\x00"} {
		if _, err := Parse([]byte(text)); !errors.Is(err, ErrNotPlain) {
			t.Errorf("%q: got %v", text, err)
		}
	}
	for _, text := range []string{"1" + longest, longest + "1"} {
		if _, err := Parse([]byte(text)); !errors.Is(err, ErrTooLong) {
			t.Errorf("%s: got %v", text, err)
		}
	}
}
