package api

// proxiedBytesPerPlace is more than bytesPerPlace, because the proxy holds a body without decoding it.
const proxiedBytesPerPlace = 16 << 10

// ProxyPass is the places of one proxied request.
type ProxyPass struct{ pass }

// EnterProxy returns the empty pass of a request with a customer's key or JWT. Each group has a share of its
// own, and all unknown keys have the anonymous one, so no customer can crowd out the rest.
func (a *API) EnterProxy(workspace, apiKey string) *ProxyPass {
	return a.EnterGroup(a.Admission.GroupOf(workspace, apiKey))
}

// EnterGroup is [API.EnterProxy] for a caller whose group's id is known, or is "".
func (a *API) EnterGroup(group string) *ProxyPass {
	return &ProxyPass{pass{gate: &a.gate, share: a.gate.shareOf(group)}}
}

// Hold takes the places of a call with a body of this size, and reports whether there was room.
func (p *ProxyPass) Hold(bodyBytes int64) bool { return p.grow(1 + bodyBytes/proxiedBytesPerPlace) }

// Leave gives the places back.
func (p *ProxyPass) Leave() { p.leave() }
