package outbound

import (
	"errors"
	"net/netip"
	"slices"
)

var errGuarded = errors.New("the address is not public")

// special has the unicast ranges, besides the private ones, that do not lead to the public internet.
var special = []netip.Prefix{
	netip.MustParsePrefix("0.0.0.0/8"),        // This network.
	netip.MustParsePrefix("100.64.0.0/10"),    // Carrier-grade NAT, which clouds and VPNs use inside.
	netip.MustParsePrefix("168.63.129.16/32"), // Azure's host services.
	netip.MustParsePrefix("192.0.0.0/24"),     // Protocol assignments.
	netip.MustParsePrefix("198.18.0.0/15"),    // Benchmarking.
	netip.MustParsePrefix("240.0.0.0/4"),      // Reserved.
	netip.MustParsePrefix("::/8"),             // Reserved, with the old forms that embed IPv4 and local NAT64.
	netip.MustParsePrefix("2001::/32"),        // Teredo.
	netip.MustParsePrefix("2002::/16"),        // 6to4.
	netip.MustParsePrefix("fec0::/10"),        // Site-local.
}

// nat64 is how a network without IPv4 reaches the address in the last four bytes.
var nat64 = netip.MustParsePrefix("64:ff9b::/96")

// permitted reports whether an address is public, or in a network that the operator allows.
func permitted(address netip.Addr, allow []netip.Prefix) bool {
	address = address.WithZone("").Unmap()
	holds := func(network netip.Prefix) bool { return network.Contains(address) }
	switch {
	case slices.ContainsFunc(allow, holds):
		return true
	case holds(nat64):
		// The translator's loopback and private networks are not the ones that the operator meant.
		return permitted(netip.AddrFrom4([4]byte(address.AsSlice()[12:])), nil)
	}
	return address.IsGlobalUnicast() && !address.IsPrivate() && !slices.ContainsFunc(special, holds)
}

// checkPlain refuses plain HTTP outside the networks that the operator allows, since anyone on the way
// could change the reply.
func checkPlain(address netip.Addr, allow []netip.Prefix) error {
	switch address = address.WithZone("").Unmap(); {
	case slices.ContainsFunc(allow, func(network netip.Prefix) bool { return network.Contains(address) }):
		return nil
	case permitted(address, nil):
		return errPlain
	}
	return errGuarded
}
