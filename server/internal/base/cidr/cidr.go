// Package cidr reads the lists of networks that flags take.
package cidr

import (
	"fmt"
	"net/netip"
	"strings"
)

// Parse reads CIDR ranges and single addresses. Its error names the flag.
func Parse(flag string, texts []string) ([]netip.Prefix, error) {
	var networks []netip.Prefix
	for _, text := range texts {
		text = strings.TrimSpace(text)
		network, err := netip.ParsePrefix(text)
		if address, bad := netip.ParseAddr(text); bad == nil {
			network, err = address.Prefix(address.BitLen())
		}
		// Addresses are compared in their IPv4 form, which a range written as ::ffff:10.0.0.0/104 would never hold.
		if network.Addr().Is4In6() && network.Bits() >= 96 {
			network = netip.PrefixFrom(network.Addr().Unmap(), network.Bits()-96)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %q is not an address or a CIDR range", flag, text)
		}
		networks = append(networks, network)
	}
	return networks, nil
}
