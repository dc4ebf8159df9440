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
			network, err = address.Unmap().Prefix(address.Unmap().BitLen())
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %q is not an address or a CIDR range", flag, text)
		}
		networks = append(networks, network)
	}
	return networks, nil
}
