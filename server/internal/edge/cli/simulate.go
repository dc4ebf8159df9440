package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"connectrpc.com/connect"
	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

func newSimulate(c *client) *cobra.Command {
	var from source
	var f filter
	var limit, seconds int32
	var exitCode bool
	request := &weirv1.SimulateConfigRequest{Limit: &limit, MaxSeconds: &seconds}
	command := &cobra.Command{
		Use: "simulate FILE", Short: "Replay past requests against a policy file, and change nothing",
		Long: `Replay the ledger under today's configuration and under the one that "weir apply" would make of a
policy file. It shows who would be newly denied, by which limit and when, and the spend saved.`,
		Example: "  weir simulate weir.yaml --since 7d\n  weir simulate weir.yaml --prune --json",
	}
	command.RunE = c.run(func(ctx context.Context, _ []string) error {
		file, err := from.read(command)
		if err != nil {
			return err
		}
		request.Config, request.StartTime, request.EndTime = file.Config, f.since.at, f.until.at
		result, err := c.watchSimulation(ctx, request)
		c.ceiling = detailOf(err).GetCeiling()
		if param, message := refusedField(err); strings.HasPrefix(param, "config") {
			return from.refusal(file.Locate(param, message))
		} else if err != nil {
			return err
		}
		result.Warnings = from.warn(&c.printer, file, result.Warnings)
		if err := c.showSimulation(result); err != nil {
			return err
		}
		switch {
		case result.StoppedBy != nil:
			return fail(exitFailed, "The replay reached its bound on %s, so this covers only the requests until %s. Give a shorter range.",
				strings.Replace(*result.StoppedBy, "max_seconds", "--max-seconds", 1), when(result.EndTime))
		case exitCode && result.NewlyDenied > 0:
			return &exitError{code: exitDiffers}
		}
		return nil
	})
	from.addTo(command)
	f.addRange(command, "default 7 days before the end")
	flags := command.Flags()
	flags.BoolVar(&request.Prune, "prune", false, `as in "weir apply"`)
	flags.BoolVar(&request.PruneKeys, "prune-keys", false, `as in "weir apply"`)
	flags.BoolVar(&request.Move, "move", false, `as in "weir apply"`)
	flags.Int32VarP(&limit, "limit", "n", 100, "the most rows in each list, up to 1000")
	flags.Int32Var(&seconds, "max-seconds", 600, "when to stop and show what has been replayed, up to 600")
	flags.BoolVar(&exitCode, "exit-code", false, fmt.Sprintf("exit with %d if any request is newly denied", exitDiffers))
	return command
}

// watchSimulation writes a simulation's progress to standard error, and returns its result.
func (c *client) watchSimulation(ctx context.Context, request *weirv1.SimulateConfigRequest) (*weirv1.SimulateConfigResponse, error) {
	c.web.Timeout += time.Duration(max(0, request.GetMaxSeconds())) * time.Second
	// The client's interceptor signs unary calls alone.
	ctx, call := connect.NewClientContext(ctx)
	call.RequestHeader().Set("Authorization", "Bearer "+c.token)
	stream, err := c.config.WatchSimulation(ctx, &weirv1.WatchSimulationRequest{Simulation: request})
	if err != nil {
		return nil, err
	}
	defer stream.Close()
	for first := true; stream.Receive(); first = false {
		switch message, progress := stream.Msg(), stream.Msg().Progress; {
		case message.Result != nil:
			return message.Result, nil
		case first:
			c.remark("Replaying the requests since %s…", when(progress.GetTime()))
		default:
			c.remark("%d%%: %s, until %s.", progress.GetPercent(), count(progress.GetRequests(), "request"), when(progress.GetTime()))
		}
	}
	return nil, cmp.Or(stream.Err(), errors.New("the server ended the simulation without a result"))
}

func (c *client) showSimulation(r *weirv1.SimulateConfigResponse) error {
	if c.json {
		return c.writeJSON(wire(r))
	}
	lines := []string{fmt.Sprintf("Newly denied: %s of %s, from %s to %s.", humanize.Comma(r.NewlyDenied), count(r.Requests, "request"), when(r.StartTime), when(r.EndTime))}
	label, saved := "saved", r.SpendSavedUsd
	if added, negative := strings.CutPrefix(saved, "-"); negative {
		label, saved = "added", added
	}
	lines = append(lines, fmt.Sprintf("Spend %s: $%s, from $%s to $%s.", label, saved, r.SpendUsd, r.ProposedSpendUsd))
	for _, other := range []struct {
		label string
		n     int64
	}{
		{"Newly held in a queue", r.NewlyQueued}, {"Newly given another model", r.NewlyFellBack}, {"Newly over a soft limit", r.NewlyWarned},
		{"Denied by today's configuration too", r.AlreadyDenied}, {"Denied by today's configuration alone", r.NewlyAdmitted},
	} {
		if other.n > 0 {
			lines = append(lines, fmt.Sprintf("%s: %s.", other.label, humanize.Comma(other.n)))
		}
	}
	if r.Changes == 0 {
		lines = append(lines, "The file changes nothing.")
	}
	err := c.lines(lines...)
	if effects := append(r.Denials, r.OtherEffects...); len(effects) > 0 {
		rows := [][]string{{"EFFECT", "REQUESTS", "GROUP", "CALLER", "LIMIT", "OF", "FIRST", "LAST", "COST"}}
		for _, effect := range effects {
			rows = append(rows, effectRow(effect))
		}
		err = errors.Join(err, c.lines(""), c.table(rows...))
	}
	if lines = nil; r.Unlisted > 0 {
		lines = []string{fmt.Sprintf("And %s; --limit shows up to 1000.", count(r.Unlisted, "more row"))}
	}
	lines = append(lines, "", "What a replay cannot know:")
	for _, caveat := range r.Caveats {
		lines = append(lines, "- "+caveat)
	}
	return errors.Join(err, c.lines(lines...))
}

func effectRow(e *weirv1.SimulatedEffect) []string {
	caller, limit := cmp.Or(e.GetKeyName(), e.GetKey(), e.GetUserId()), e.Code
	if e.GetFolded() {
		caller = "(many)"
	}
	if e.Limit != nil {
		limit = summary("", []*weirv1.Limit{e.Limit})[0]
	}
	if e.Model != nil {
		limit += " on " + *e.Model
	}
	return []string{
		strings.ReplaceAll(e.Kind, "_", " "), whole(e.Count), e.GetGroup(), caller, limit, strings.TrimSpace(e.GetLayer() + " " + e.GetScopeName()),
		when(e.FirstTime), when(e.LastTime), "$" + e.CostUsd,
	}
}
