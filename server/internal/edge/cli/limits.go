package cli

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// placedLimit is a counter or a recommendation.
type placedLimit interface {
	GetType() weirv1.LimitType
	GetUnit() weirv1.LimitUnit
	GetSoft() bool
	GetModel() string
}

// limitWords names a limit as a policy file does, with its model.
func limitWords(l placedLimit) string {
	return strings.TrimSuffix(counterName(l)+" on "+l.GetModel(), " on ")
}

// rounded writes whichever is set of a count and a sum of money, to the cent, or nothing.
func rounded(n *int64, usd *string) string {
	switch {
	case usd != nil:
		return dollars(*usd)
	case n != nil:
		return whole(*n)
	}
	return ""
}

func newFullest(c *client) *cobra.Command {
	var f filter
	request := &weirv1.ListFullestRequest{N: new(int32)}
	command := &cobra.Command{
		Use: "fullest", Short: "List the groups, keys and users that are nearest to a limit", Args: cobra.NoArgs,
		Example: "  weir fullest\n  weir fullest --counter budget -n 50",
		RunE: c.run(func(ctx context.Context, _ []string) error {
			if err := f.resolve(ctx, c); err != nil {
				return err
			}
			reply, err := c.counters.ListFullest(ctx, request)
			if err != nil {
				return err
			}
			if !reply.Complete {
				c.remark("There are too many limits to read them all. These are the fullest of a shortlist.")
			}
			return list(&c.printer, reply.Items, "No limit is in use.", "LAYER,NAME,LIMIT,USED,OF,FULL,PROJECTED,RUNS OUT", func(l *weirv1.FullLimit) []string {
				name, counter := named(l.Counter.ScopeId, l.Name, l.Kind == "key"), l.Counter
				return []string{counter.Layer, name, limitWords(counter), rounded(counter.Used, counter.UsedUsd), rounded(counter.Limit, counter.LimitUsd),
					fmt.Sprintf("%.1f%%", 100*l.Utilization), rounded(l.Projected, l.ProjectedUsd), runsOut(l)}
			})
		}),
	}
	f.add(c, command, request, "group", "layer", "counter")
	command.Flags().Int32VarP(request.N, "rows", "n", 20, "how many to show")
	return command
}

func runsOut(l *weirv1.FullLimit) string {
	zone, err := time.LoadLocation(l.GetTimeZone())
	switch {
	case l.RunsOutAt == nil:
		return ""
	case l.Utilization >= 1:
		return "used up"
	case err != nil:
		return when(l.RunsOutAt)
	}
	return l.RunsOutAt.AsTime().In(zone).Format("2006-01-02 15:04 MST")
}

// noAdvice says why a limit has no recommended size.
var noAdvice = map[string]string{"too_little_history": "too little history", "leaky_bucket": "none for a leaky bucket", "total": "none for a total"}

func newAdvice(c *client) *cobra.Command {
	var f filter
	request := &weirv1.ListRecommendationsRequest{Limit: new(int32(100))}
	command := &cobra.Command{
		Use: "advice", Short: "Say how large each limit should be, from its traffic", Args: cobra.NoArgs,
		Example: "  weir advice\n  weir advice --group support --counter budget --since 30d",
		RunE: c.run(func(ctx context.Context, _ []string) error {
			if err := f.resolve(ctx, c); err != nil {
				return err
			}
			all, err := everyPage(ctx, c.finishedAdvice, request, &request.Cursor)
			if err != nil {
				return err
			}
			names, err := c.groupNames(ctx)
			if err != nil {
				return err
			}
			return list(&c.printer, all, "There is no such limit.", "LAYER,NAME,LIMIT,NOW,PEAK,PROJECTED,ADVICE,FIRES", func(r *weirv1.Recommendation) []string {
				name := cmp.Or(names[r.ScopeId], r.ScopeId, strings.TrimSuffix("each, in "+names[r.GetSourceGroup()], ", in "))
				if r.Tier != nil && r.ScopeId == "" {
					name = "tier " + r.GetTier() + ", in " + names[r.GetSourceGroup()]
				}
				return []string{r.Layer, name, limitWords(r), rounded(r.Limit, r.LimitUsd), rounded(r.Peak, r.PeakUsd), rounded(r.Projected, r.ProjectedUsd),
					adviceWords(r), strings.NewReplacer("fires_", "", "_fires", "", "_", " ").Replace(r.Verdict)}
			})
		}),
	}
	f.add(c, command, request, append(callerFlags, "layer", "counter")...)
	f.addRange(command, "default 7 days before the end")
	return command
}

func isUpperBound(r *weirv1.Recommendation) bool { return r.Basis == "upper_bound" }

// finishedAdvice asks again for up to a minute while the server is still searching its ledger.
func (c *client) finishedAdvice(ctx context.Context, request *weirv1.ListRecommendationsRequest) (*weirv1.ListRecommendationsResponse, error) {
	for try := 0; ; try++ {
		reply, err := c.analytics.ListRecommendations(ctx, request)
		if try == 60 || !slices.ContainsFunc(reply.GetItems(), isUpperBound) {
			return reply, err
		}
		if try == 0 {
			c.remark("The server is searching its ledger for peaks.")
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(time.Second):
		}
	}
}

func adviceWords(r *weirv1.Recommendation) string {
	least := rounded(r.RecommendedMin, r.RecommendedMinUsd)
	switch {
	case r.AskFrom != nil:
		return "callers moved in; use --since " + r.AskFrom.AsTime().Format(time.RFC3339)
	case r.Basis == "other_callers":
		return least + " to " + rounded(r.RecommendedMax, r.RecommendedMaxUsd) + ", for busier callers"
	case r.Verdict == "no_traffic" && r.GetPeak() == 0 && cmp.Or(r.GetPeakUsd(), "0") == "0":
		return ""
	case least == "":
		return noAdvice[r.Basis]
	case isUpperBound(r):
		return "at most " + least
	}
	return least + " to " + rounded(r.RecommendedMax, r.RecommendedMaxUsd)
}
