package spelling

import (
	"regexp"
	"testing"
)

func TestNumbersAreReadExactlyOrRefused(t *testing.T) {
	for kind, cases := range map[Kind]map[string]string{
		Count: {
			"60000": "60000", "60_000": "60000", "60,000": "60000", "1,200,000": "1200000", "60k": "60000", " 1.5M ": "1500000", "2B": "2000000000", "1e6": "1000000",
			"60.000": "", "60,00": "", "0,500": "", "1,2345": "", "6 0": "", "$5": "", "": "", "1e999": "", "0x10": "",
		},
		Dollars: {"$1,200.50": "1200.5", "$4k": "4000", "0.000000001": "0.000000001", "1.250": "1.25", "1,25": ""},
		Percent: {"80%": "80", "80": "80"},
		Seconds: {"90": "90", "10m": "600", "1h30m": "5400", "7d": "604800", "250ms": "0.25", "1 week": ""},
	} {
		for text, want := range cases {
			if got, err := Number(kind, text); got != want || (err != nil) != (want == "") {
				t.Errorf("%q is read as %q, %v; want %q", text, got, err, want)
			}
		}
	}
}

func FuzzNumber(f *testing.F) {
	plain := regexp.MustCompile(`^-?\d+(\.\d+)?$`)
	for kind, text := range []string{"-.5e-3", "60,000", "$1_0.k", "80%", "7d"} {
		f.Add(uint8(kind), text)
	}
	f.Fuzz(func(t *testing.T, kind uint8, text string) {
		got, err := Number(Kind(kind%5), text)
		if err != nil || len(got) > maxLength {
			return
		}
		if again, err := Number(Plain, got); !plain.MatchString(got) || again != got {
			t.Errorf("%q is read as %q, and that as %q, %v", text, got, again, err)
		}
	})
}

func TestAWaitIsNeverSaidToBeShorterThanItIs(t *testing.T) {
	for seconds, want := range map[int64]string{
		1: "1 s", 119: "119 s", 120: "2 minutes", 121: "3 minutes", 7140: "119 minutes", 7141: "2 hours", 43_200: "12 hours",
		255_600: "71 hours", 255_601: "3 days", 1_117_217: "13 days",
	} {
		if got := Wait(seconds); got != want {
			t.Errorf("%d s reads %q, want %q", seconds, got, want)
		}
	}
}
