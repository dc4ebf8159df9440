package weirhttp

import (
	"net/http/httptest"
	"net/netip"
	"testing"
)

func TestOnlyTrustedProxiesNameTheClient(t *testing.T) {
	trusted := []netip.Prefix{netip.MustParsePrefix("10.0.0.0/8")}
	for _, c := range []struct {
		peer, want string
		forwarded  []string
	}{
		{"192.0.2.1:80", "192.0.2.1", []string{"192.0.2.9"}},
		{"10.0.0.1:80", "10.0.0.1", nil},
		{"10.0.0.1:80", "192.0.2.2", []string{"192.0.2.9, 192.0.2.2, 10.0.0.2"}},
		{"[::ffff:10.0.0.1]:80", "2001:db8::1", []string{"192.0.2.9", "[2001:db8::1]:443"}},
		{"10.0.0.1:80", "10.0.0.1", []string{"192.0.2.9, unknown"}},
		{"@", "", []string{"192.0.2.9"}},
	} {
		r := httptest.NewRequest("POST", "/", nil)
		r.RemoteAddr, r.Header["X-Forwarded-For"] = c.peer, c.forwarded
		if got := clientAddress(r, trusted); got != c.want {
			t.Errorf("%+v: got %q", c, got)
		}
	}
}
