package weirhttp

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"
)

// clientAddress returns the nearest address that is not a trusted proxy. It reads X-Forwarded-For
// from the right, since the customer writes its left end.
func clientAddress(r *http.Request, trusted []netip.Prefix) string {
	address, ok := parseAddress(r.RemoteAddr)
	if !ok {
		return ""
	}
	hops := strings.Join(r.Header.Values("X-Forwarded-For"), ",")
	for slices.ContainsFunc(trusted, func(network netip.Prefix) bool { return network.Contains(address) }) {
		comma := strings.LastIndexByte(hops, ',')
		previous, ok := parseAddress(strings.TrimSpace(hops[comma+1:]))
		if !ok {
			break
		}
		address, hops = previous, hops[:max(comma, 0)]
	}
	return address.String()
}

// parseAddress reads an address with or without a port.
func parseAddress(text string) (netip.Addr, bool) {
	withPort, err := netip.ParseAddrPort(text)
	address := withPort.Addr()
	if err != nil {
		address, err = netip.ParseAddr(text)
	}
	return address.Unmap().WithZone(""), err == nil
}
