package console

import (
	"cmp"
	"net/http"
	"slices"
	"strings"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/base/spelling"
	"github.com/weir-limits/weir/server/internal/edge/console/chart"
)

// gauge is a limit with how full it is now.
type gauge struct {
	limitRow
	Used, Share, Detail string
	// State is the share, or a word for a limit that denies.
	State string
	// Level is "ok", "high" or "full".
	Level string
	// Fill is the bar's length, and Settled the part of it that is no longer an estimate.
	Fill, Settled chart.Percent
}

// live is the gauges of a scope. A browser asks for them again at URL.
type live struct {
	panel[[]gauge]
	URL string
	// More says that there are more limits than are shown.
	More bool
}

func (v *visit) live(f filter) *live {
	l := &live{URL: f.address("/live")}
	l.panel = panelOf(v, func() (gauges []gauge, err error) {
		found, err := call[*weirv1.ListCountersResponse](v, rpc.CounterServiceListCountersProcedure, filtered(f, &weirv1.ListCountersRequest{Limit: new(int32(1000))}))
		counters := found.GetItems()
		if l.More = len(counters) > pageSize; l.More {
			slices.SortStableFunc(counters, func(a, b *weirv1.Counter) int { return cmp.Compare(fullness(b), fullness(a)) })
			counters = counters[:pageSize]
		}
		// The API lists an end user's limits last, and their page is about those above all.
		for _, own := range []bool{true, false} {
			for _, c := range counters {
				if own == (c.Layer == "end_user") {
					gauges = append(gauges, v.gauge(c, f))
				}
			}
		}
		return gauges, err
	})
	return l
}

// shareOf is a count or a sum of money, whichever the limit is in, as a share of the limit.
func shareOf(c *weirv1.Counter, count int64, usd string) float64 {
	if isZero(c) {
		return 0
	}
	return (float64(count) + number(usd)) / (float64(c.GetLimit()) + number(c.GetLimitUsd()))
}

func isZero(c *weirv1.Counter) bool { return c.GetLimit() == 0 && number(c.GetLimitUsd()) == 0 }

// fullness is the share that is used. A limit of zero is always full.
func fullness(c *weirv1.Counter) float64 {
	if isZero(c) {
		return 1
	}
	return shareOf(c, c.GetUsed(), c.GetUsedUsd())
}

func (v *visit) gauge(c *weirv1.Counter, f filter) gauge {
	share, reserved := fullness(c), shareOf(c, c.GetReserved(), c.GetReservedUsd())
	g := gauge{limitRow: v.limitRow(c, f), Used: amount(c.GetUsed(), c.GetUsedUsd()), Share: percent(share), Level: "ok"}
	g.Fill, g.Settled = chart.Percent(100*min(share, 1)), chart.Percent(100*min(share-reserved, 1))
	if share >= 1 {
		g.Level = "full"
	} else if share >= 0.8 {
		g.Level = "high"
	}
	switch {
	case share < 1 || c.Soft:
		g.State = g.Share
	case c.Unit == total:
		g.State = "Used up"
	default:
		g.State = "Full"
	}
	if g.TopUp = v.offered(v.topUpURL(c, f)); c.Granted != nil || c.GrantedUsd != nil {
		g.Granted = amount(c.GetGranted(), c.GetGrantedUsd())
	}
	var details []string
	if c.Unit == total {
		details = append(details, amount(c.GetRemaining(), c.GetRemainingUsd())+" left")
	}
	if c.Type == weirv1.LimitType_LIMIT_TYPE_CONCURRENT_REQUEST {
		// Every slot of a concurrency limit is a reservation, so its bar has no estimated part.
		g.Settled = g.Fill
	} else if reserved > 0 {
		details = append(details, amount(c.GetReserved(), c.GetReservedUsd())+" reserved")
	}
	if c.ResetAt != nil && share > 0 && !isZero(c) {
		details = append(details, "resets in "+spelling.Wait(c.ResetSeconds))
	}
	g.Detail = strings.Join(details, " · ")
	return g
}

func showLiveLimits(v *visit) error { return v.write(http.StatusOK, "gauges", v.live(v.filter())) }
