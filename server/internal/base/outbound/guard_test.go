package outbound

import (
	"errors"
	"net/netip"
	"testing"
)

func TestOnlyPublicAndAllowedAddressesArePermitted(t *testing.T) {
	allow := []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16"), netip.MustParsePrefix("fe80::/64")}
	for want, addresses := range map[bool][]string{
		true: {"192.0.2.7", "172.32.0.1", "100.128.0.1", "2001:db8::1", "::ffff:192.0.2.7", "64:ff9b::192.0.2.7", "10.1.2.3", "::ffff:10.1.2.3", "fe80::1%eth0"},
		false: {
			"127.0.0.1", "127.255.0.9", "0.0.0.0", "0.1.2.3", "10.2.0.1", "172.16.0.1", "172.31.255.255", "192.168.1.1", "169.254.169.254",
			"100.100.100.200", "168.63.129.16", "192.0.0.192", "198.19.0.1", "224.0.0.1", "240.0.0.1", "255.255.255.255",
			"::", "::1", "fd00:ec2::254", "fe80:1::1%eth0", "fec0::1%eth0", "ff02::1", "::ffff:127.0.0.1", "::ffff:169.254.169.254", "::127.0.0.1",
			"64:ff9b::127.0.0.1", "64:ff9b::10.1.2.3", "64:ff9b:1::1", "2002:7f00:1::", "2001::1",
		},
	} {
		for _, address := range addresses {
			if got := permitted(netip.MustParseAddr(address), allow); got != want {
				t.Errorf("%s: got %v, want %v", address, got, want)
			}
		}
	}
}

func TestATrustedReplyComesInPlainHTTPOnlyFromAnAllowedNetwork(t *testing.T) {
	allow := []netip.Prefix{netip.MustParsePrefix("10.1.0.0/16")}
	for address, want := range map[string]error{"10.1.2.3": nil, "::ffff:10.1.2.3": nil, "10.2.0.1": errGuarded, "192.0.2.7": errPlain} {
		if got := checkPlain(netip.MustParseAddr(address), allow); !errors.Is(got, want) {
			t.Errorf("%s: got %v, want %v", address, got, want)
		}
	}
}
