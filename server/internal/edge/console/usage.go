package console

import (
	"net/http"
	"strconv"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	rpc "github.com/weir-limits/weir/gen/weir/v1/weirv1connect"
	"github.com/weir-limits/weir/server/internal/base/safecsv"
)

// downloadUsage streams every page of the usage list as CSV. Its rows never overlap, so without a layer to sum by,
// a group has none of its descendants' traffic.
func downloadUsage(v *visit) error {
	request, dates, _ := v.usageRequest()
	request.Limit = new(int32(1000))
	found, err := call[*weirv1.ListUsageResponse](v, rpc.AnalyticsServiceListUsageProcedure, request)
	if err != nil {
		return err
	}
	v.w.Header().Set("Content-Type", "text/csv; charset=utf-8")
	v.w.Header().Set("Content-Disposition", `attachment; filename="weir-usage-by-`+request.Dim+"-"+dates.name+`.csv"`)
	out := safecsv.NewWriter(v.w)
	// Flush reports the first error of any write.
	_ = out.Write([]string{request.Dim, "name", "requests", "denials", "input_tokens", "cached_input_tokens", "output_tokens", "tokens", "cost_usd",
		"cache_write_tokens", "cache_write_1h_tokens", "audio_input_tokens", "audio_output_tokens", "reasoning_tokens"})
	for err == nil {
		for _, subject := range found.Items {
			t, row := subject.Traffic, []string{subject.Id, subject.Name}
			row = appendCounts(row, t.GetRequests(), t.GetDenials(), t.GetInputTokens(), t.GetCachedInputTokens(), t.GetOutputTokens(), t.GetTokens())
			_ = out.Write(appendCounts(append(row, t.GetCostUsd()),
				t.GetCacheWriteTokens(), t.GetCacheWrite_1HTokens(), t.GetAudioInputTokens(), t.GetAudioOutputTokens(), t.GetReasoningTokens()))
		}
		if err = out.Flush(); err == nil && !found.Pagination.GetHasMore() {
			return nil
		} else if err == nil {
			request.Cursor = found.Pagination.GetCursor()
			found, err = call[*weirv1.ListUsageResponse](v, rpc.AnalyticsServiceListUsageProcedure, request)
		}
	}
	// Part of the file has gone. Breaking the connection keeps it from passing for the whole.
	v.api.Log.WarnContext(v.ctx, "A usage download was cut short", "error", err)
	panic(http.ErrAbortHandler)
}

func appendCounts(row []string, counts ...int64) []string {
	for _, n := range counts {
		row = append(row, strconv.FormatInt(n, 10))
	}
	return row
}
