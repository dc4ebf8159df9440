package weirhttp

import (
	"net/http"
	"net/netip"
	"slices"
	"strings"

	"github.com/weir-limits/weir/internal/exchange"
)

// enter returns who sent a request, and its room.
func (m *middleware) enter(r *http.Request) (exchange.Caller, Pass, error) {
	caller := exchange.Caller{ClientIP: clientAddress(r, m.options.TrustedProxies)}
	if voucher := exchange.VoucherFrom(r.Context()); voucher != nil {
		caller.Group, caller.UserID = voucher.Group, voucher.UserID
		return caller, voucher.Pass, voucher.Refusal
	}
	if caller.APIKey = exchange.KeyIn(r.Header); caller.APIKey == "" {
		return caller, nil, exchange.ErrNoKey
	}
	return caller, m.options.Enter(caller.APIKey), nil
}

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
