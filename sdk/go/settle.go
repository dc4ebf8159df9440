package weir

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"strings"
	"unicode/utf8"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/structpb"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/internal/bounds"
)

// settlement holds a message and what it points to, so that they take one allocation.
type settlement struct {
	message weirv1.SettleRequest
	counts  weirv1.Usage
	usage   Usage
	// size is an upper bound on the encoded message.
	size int
	// estimate, if set, is charged if the usage is refused.
	estimate *Usage
}

func newSettlement(reservation string, usage Usage) *settlement {
	s := &settlement{size: len(reservation) + 96}
	s.message.Reservation, s.message.Usage = reservation, &s.counts
	s.setUsage(usage)
	return s
}

func (s *settlement) setUsage(usage Usage) {
	textSize := func(u *Usage) int { return len(u.ServiceTier) + 4*len(u.Uses.encoded) + len(u.Prompts.encoded) }
	s.size += textSize(&usage) - textSize(&s.usage)
	s.usage, s.counts.Prompts = usage, nil
	s.counts.InputTokens, s.counts.OutputTokens = &s.usage.InputTokens, &s.usage.OutputTokens
	s.counts.CachedInputTokens, s.counts.CacheWriteTokens = usage.CachedInputTokens, usage.CacheWriteTokens
	s.counts.CacheWrite_1HTokens, s.counts.ReasoningTokens = usage.CacheWrite1hTokens, usage.ReasoningTokens
	s.counts.AudioInputTokens, s.counts.AudioOutputTokens = usage.AudioInputTokens, usage.AudioOutputTokens
	s.counts.ServiceTier, s.counts.Uses = usage.ServiceTier, usage.Uses.Map()
	for _, p := range usage.Prompts.List() {
		s.counts.Prompts = append(s.counts.Prompts, &weirv1.PromptUsage{
			InputTokens: p.InputTokens, OutputTokens: p.OutputTokens, CachedInputTokens: p.CachedInputTokens,
			CacheWriteTokens: p.CacheWriteTokens, CacheWrite_1HTokens: p.CacheWrite1hTokens,
			AudioInputTokens: p.AudioInputTokens, AudioOutputTokens: p.AudioOutputTokens, ReasoningTokens: p.ReasoningTokens,
		})
	}
}

// checkText refuses text that would spoil a whole batch.
func checkText(param, text string) error {
	switch {
	case len(text) > bounds.MaxItemBytes/8:
		return invalid(param, "is too long")
	case !utf8.ValidString(text):
		return invalid(param, "must be valid UTF-8")
	}
	return nil
}

func (s *settlement) checkUsage() error {
	if len(s.counts.Prompts) > bounds.MaxPrompts {
		return invalid("usage.prompts", "must have at most 128 items")
	}
	return cmp.Or(checkText("usage.service_tier", s.usage.ServiceTier), checkText("usage.uses", s.usage.Uses.encoded))
}

// bill adds the cost and the model that served, or leaves the settlement as it was.
func (s *settlement) bill(costUSD, model string) error {
	if err := cmp.Or(checkText("cost_usd", costUSD), checkText("model", model)); err != nil {
		return err
	}
	if costUSD != "" {
		s.message.CostUsd = new(costUSD)
	}
	s.message.Model = model
	s.size += len(costUSD) + len(model)
	return nil
}

// attach adds metadata, or leaves the settlement as it was.
func (s *settlement) attach(metadata map[string]any) error {
	if len(metadata) == 0 {
		return nil
	}
	encoded, err := structpb.NewStruct(metadata)
	if err != nil {
		return invalid("metadata", "must hold JSON values: "+err.Error())
	}
	size := s.size + proto.Size(encoded)
	if size > bounds.MaxItemBytes {
		return invalid("metadata", "must fit in 64 KiB")
	}
	s.message.Metadata, s.size = encoded, size
	return nil
}

// Settle frees a reservation's slot and replaces its estimate with what was used. A zero Usage
// refunds all tokens. The metadata, which may be nil, is passed on in the billing event.
//
// It returns once the usage is in the ledger. After an [*OutageError] it is safe to call it again.
func (c *Client) Settle(ctx context.Context, reservation string, usage Usage, metadata map[string]any) (*weirv1.SettleResponse, error) {
	return c.SettleWith(ctx, reservation, usage, SettleOptions{Metadata: metadata})
}

// SettleOptions is what a settle may say beside the usage.
type SettleOptions struct {
	// Metadata is passed on in the billing event.
	Metadata map[string]any
	// CostUSD is the true cost as a decimal, such as "0.0125". It is charged in place of the price.
	CostUSD string
	// Model is the model that served the call, if a gateway chose another. Its price applies if it
	// has one. The call still counts against the limits under which it was admitted.
	Model string
}

// SettleWith is [Client.Settle] for a caller that knows the cost, or the model that served.
func (c *Client) SettleWith(ctx context.Context, reservation string, usage Usage, options SettleOptions) (*weirv1.SettleResponse, error) {
	if err := checkReservation(ctx, reservation); err != nil {
		return nil, err
	}
	s := newSettlement(reservation, usage)
	if err := cmp.Or(s.checkUsage(), s.bill(options.CostUSD, options.Model), s.attach(options.Metadata)); err != nil {
		return nil, err
	}
	return retry(ctx, &c.config, func() (*weirv1.SettleResponse, error) { return c.settleOnce(ctx, s) })
}

// checkReservation stops a call that could not be encoded, or whose caller has already gone.
func checkReservation(ctx context.Context, reservation string) error {
	if len(reservation) > bounds.MaxItemBytes || !utf8.ValidString(reservation) {
		return invalid("reservation", "is not one that Admit returned")
	}
	return ctx.Err()
}

func (c *Client) settleOnce(ctx context.Context, s *settlement) (*weirv1.SettleResponse, error) {
	if !c.config.DisableBatching {
		result, err := c.settles.do(ctx, &s.message, s.size)
		switch {
		case result.GetResponse() != nil:
			return result.GetResponse(), nil
		case err == nil:
			return nil, fromItem(result.GetError())
		case !errors.Is(err, errSendAlone):
			return nil, err
		}
	}
	ctx, cancel := context.WithTimeout(ctx, c.config.Timeout)
	defer cancel()
	response, err := c.rpc.Settle(ctx, &s.message)
	return response, fromRPC(err)
}

// settleWhatIsValid is settleOnce for a settle that no caller can correct. If Weir refuses a part of it, the rest
// is sent again, so that a bad report does not keep the slot taken.
func (c *Client) settleWhatIsValid(ctx context.Context, s *settlement) (*weirv1.SettleResponse, error) {
	for {
		if response, err := c.settleOnce(ctx, s); !c.dropRefused(s, err) {
			return response, err
		}
	}
}

// dropRefused removes the part of a settlement that an error blames, and reports whether that changed it.
func (c *Client) dropRefused(s *settlement, err error) (changed bool) {
	switch rejected, ok := errors.AsType[*RejectedError](err); {
	case !ok:
	case rejected.Param == "cost_usd" || rejected.Param == "model":
		slog.Error("weir: settling without the cost and the served model", "error", err)
		changed = s.message.CostUsd != nil || s.message.Model != ""
		s.message.CostUsd, s.message.Model = nil, ""
	case strings.HasPrefix(rejected.Param, "usage") && s.estimate != nil:
		c.giveUp(s, err)
		s.setUsage(*s.estimate)
		changed, s.estimate = true, nil
	}
	return changed
}

func (c *Client) sendSettles(requests []*weirv1.SettleRequest) ([]*weirv1.SettleResult, error) {
	ctx, cancel := context.WithTimeout(context.Background(), c.config.Timeout)
	defer cancel()
	response, err := c.rpc.BatchSettle(ctx, &weirv1.BatchSettleRequest{Requests: requests})
	return response.GetResults(), err
}
