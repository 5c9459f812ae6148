package spelling

import (
	"strings"
	"testing"
)

func TestNearest(t *testing.T) {
	names := []string{"brand-atoms/brand/stripe", "brand-atoms/palette/stripe", "brand-atoms/palette/nord", "brand-atoms/font/b", "brand-atoms/font/lora"}
	for typed, want := range map[string]string{
		"brand-atoms/palette/nrod":                "brand-atoms/palette/nord",
		"brand-atom/Palettes/NORD":                "brand-atoms/palette/nord",
		"brand-atoms/theme/nord":                  "brand-atoms/palette/nord",
		"brand-atoms/palete/stripe":               "brand-atoms/palette/stripe",
		"brand-atoms/fonts":                       "brand-atoms/font",
		"brand_atoms":                             "brand-atoms",
		"brand-atoms/theme/nrod":                  "",
		"brand-atoms/font/a":                      "",
		"brand-atoms/font/grep":                   "",
		"brand-atoms/font/nord":                   "brand-atoms/palette/nord",
		"brand-atoms/palette/dracula":             "",
		"brand-atoms/" + strings.Repeat("x", 1e6): "",
	} {
		if got := Nearest(typed, names); got != want {
			t.Errorf("%.40s: got %q, want %q", typed, got, want)
		}
	}
}
