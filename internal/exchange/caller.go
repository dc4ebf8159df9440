package exchange

import (
	"context"

	weir "github.com/weir-limits/weir/sdk/go"
)

// Caller is who sent a request: the holder of a key or a JWT, or else a user in a group.
type Caller struct {
	APIKey, Group, UserID string
	ClientIP              string
}

// Access returns what the caller may call.
func (c Caller) Access(ctx context.Context, client *weir.Client) (weir.Access, error) {
	if c.Group != "" {
		return client.GroupAccess(ctx, c.Group, c.UserID)
	}
	return client.Access(ctx, c.APIKey)
}

func (c Caller) screen(ctx context.Context, client *weir.Client) error {
	if c.Group != "" {
		return client.ScreenGroup(ctx, c.Group, c.UserID, c.ClientIP)
	}
	return client.Screen(ctx, c.APIKey, c.ClientIP)
}

// A Voucher names the sender of a request whom a gateway has already authenticated. Any key in the request is then
// ignored.
type Voucher struct {
	Group, UserID string
	// Refusal is set instead if the sender belongs to no group.
	Refusal error
	// Pass is the request's share of the server's memory. Without a voucher, the key decides whose share is used.
	Pass interface {
		Hold(bodyBytes int64) bool
		Leave()
	}
}

type voucherKey struct{}

// WithVoucher returns a context that carries a voucher.
func WithVoucher(ctx context.Context, v *Voucher) context.Context {
	return context.WithValue(ctx, voucherKey{}, v)
}

// VoucherFrom returns the voucher that ctx carries, or nil.
func VoucherFrom(ctx context.Context) *Voucher {
	v, _ := ctx.Value(voucherKey{}).(*Voucher)
	return v
}
