package cidr

import (
	"fmt"
	"testing"
)

func TestRangesAndAddressesAreReadAndTheRestRefused(t *testing.T) {
	networks, err := Parse("--flag", []string{"10.0.0.0/8", " 192.0.2.7 ", "::ffff:192.0.2.8", "2001:db8::1", "::ffff:172.16.0.0/108"})
	if got := fmt.Sprint(networks, err); got != "[10.0.0.0/8 192.0.2.7/32 192.0.2.8/32 2001:db8::1/128 172.16.0.0/12] <nil>" {
		t.Errorf("got %s", got)
	}
	for _, text := range []string{"", "localhost", "10.0.0.0/33"} {
		if _, err := Parse("--flag", []string{text}); fmt.Sprint(err) != fmt.Sprintf("--flag: %q is not an address or a CIDR range", text) {
			t.Errorf("%q: got %v", text, err)
		}
	}
}
