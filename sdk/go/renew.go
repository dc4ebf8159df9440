package weir

import (
	"context"
	"time"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// Renew extends a reservation's lease from now, and returns when it ends. A zero lease is 5 minutes.
func (c *Client) Renew(ctx context.Context, reservation string, lease time.Duration) (time.Time, error) {
	response, err := c.RenewWith(ctx, reservation, RenewOptions{Lease: lease})
	if err != nil {
		return time.Time{}, err
	}
	return response.GetExpiresAt().AsTime(), nil
}

// RenewOptions is what a renewal may ask for.
type RenewOptions struct {
	// Lease is counted from now. The default is 5 minutes.
	Lease time.Duration
	// InputTokens and MaxOutputTokens are the new estimates in all. An estimate is never lowered.
	InputTokens, MaxOutputTokens int64
	// FitOutput takes a part of the output's rise if the whole does not fit.
	FitOutput bool
}

// RenewWith is [Client.Renew] for a caller that needs more than it reserved. If a hard budget or quota
// has no room for the rise, the error is a [*DeniedError], and the lease is extended all the same.
func (c *Client) RenewWith(ctx context.Context, reservation string, options RenewOptions) (*weirv1.RenewResponse, error) {
	if err := checkReservation(ctx, reservation); err != nil {
		return nil, err
	}
	request := &weirv1.RenewRequest{
		Reservation:     reservation,
		LeaseSeconds:    wholeSeconds(options.Lease),
		InputTokens:     options.InputTokens,
		MaxOutputTokens: options.MaxOutputTokens,
		FitOutput:       options.FitOutput,
	}
	response, err := retry(ctx, &c.config, func() (*weirv1.RenewResponse, error) {
		ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
		defer cancel()
		response, err := c.rpc.Renew(ctx, request)
		return response, fromRPC(err)
	})
	if denial := response.GetDenial(); denial != nil {
		return nil, &DeniedError{Denial: denial}
	}
	return response, err
}
