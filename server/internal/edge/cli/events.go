package cli

import (
	"context"
	"encoding/json"
	"strconv"
	"time"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/safecsv"
)

var eventColumns = []string{
	"idempotency_key", "timestamp", "request_id", "external_entity_id", "api_key_prefix", "end_user", "model", "served_model", "service_tier",
	"input_tokens", "cached_input_tokens", "cache_write_tokens", "cache_write_1h_tokens", "audio_input_tokens",
	"output_tokens", "audio_output_tokens", "reasoning_tokens", "uses", "cost_usd", "cost_given", "prompts", "user_id",
}

func admitted(e *weirv1.BillingEvent) string { return e.Timestamp.AsTime().Format(time.RFC3339Nano) }

// eventRow has a cell for each of eventColumns.
func eventRow(e *weirv1.BillingEvent) []string {
	var uses, prompts []byte
	if len(e.Prompts) > 0 {
		prompts, _ = json.Marshal(e.Prompts)
	}
	if len(e.Uses) > 0 {
		uses, _ = json.Marshal(e.Uses)
	}
	t := e.Tokens
	return []string{
		e.IdempotencyKey, admitted(e), e.RequestId, e.ExternalEntityId, e.ApiKeyPrefix, e.GetEndUser(), e.ModelSlug, e.GetServedModel(), e.GetServiceTier(),
		whole(t.GetInputTokens()), whole(t.GetCachedInputTokens()), whole(t.GetCacheWriteTokens()), whole(t.GetCacheWrite_1HTokens()), whole(t.GetAudioInputTokens()),
		whole(t.GetOutputTokens()), whole(t.GetAudioOutputTokens()), whole(t.GetReasoningTokens()), string(uses), e.CostUsd, strconv.FormatBool(e.GetCostGiven()),
		string(prompts), e.GetUserId(),
	}
}

// writeEvents writes CSV a page at a time, since a month's requests may not fit in memory.
func (c *client) writeEvents(ctx context.Context, request *weirv1.ListBillingEventsRequest) error {
	w := safecsv.NewWriter(c.command.OutOrStdout())
	// Flush reports the first error of any write.
	_ = w.Write(eventColumns)
	for {
		reply, err := c.billing.ListBillingEvents(ctx, request)
		if err != nil {
			return err
		}
		for _, e := range reply.Items {
			_ = w.Write(eventRow(e))
		}
		if err := w.Flush(); err != nil || !reply.Pagination.GetHasMore() {
			return err
		}
		request.Cursor = reply.Pagination.GetCursor()
	}
}

func newEvents(c *client) *cobra.Command {
	var f filter
	var group, key string
	var csv bool
	request := &weirv1.ListBillingEventsRequest{Limit: new(int32(pageSize))}
	command := &cobra.Command{
		Use: "events", Short: "List settled requests, with all that their cost depends on", Args: cobra.NoArgs,
		Example: "  weir events --since 1h\n  weir events --since 2026-11-01 --until 2026-12-01 --csv > requests.csv",
		RunE: c.run(func(ctx context.Context, _ []string) error {
			switch {
			case csv && c.json:
				return fail(exitUsage, "Give --csv or --json, not both.")
			case f.since.at == nil:
				return fail(exitUsage, "Give --since, such as --since 24h.")
			}
			if err := f.resolve(ctx, c); err != nil {
				return err
			}
			if c.command.Flags().Changed("group") {
				request.ExternalEntityIds = []string{group}
			}
			if c.command.Flags().Changed("key") {
				prefix, _, err := c.pastKey(ctx, key)
				if err != nil {
					return err
				}
				request.ApiKeys = []string{prefix}
			}
			if csv {
				return c.writeEvents(ctx, request)
			}
			events, err := everyPage(ctx, c.billing.ListBillingEvents, request, &request.Cursor)
			if err != nil {
				return err
			}
			return list(&c.printer, events, "No such request has been settled.", "ADMITTED,GROUP,MODEL,SERVED BY,TIER,INPUT,OUTPUT,COST", func(e *weirv1.BillingEvent) []string {
				return []string{admitted(e), e.ExternalEntityId, e.ModelSlug, e.GetServedModel(), e.GetServiceTier(),
					whole(e.Tokens.GetInputTokens()), whole(e.Tokens.GetOutputTokens()), "$" + e.CostUsd}
			})
		}),
	}
	f.add(c, command, request, "user", "end-user", "model", "request-id")
	f.addRange(command, "required")
	flags := command.Flags()
	flags.StringVar(&group, "group", "", "a group's external id; the groups under it are left out")
	flags.StringVar(&key, "key", "", filterHelp["key"])
	flags.BoolVar(&csv, "csv", false, "write CSV, with every count")
	return command
}
