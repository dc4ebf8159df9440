package cli

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/spelling"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/core/policy"
)

func newExplain(c *client) *cobra.Command {
	var group string
	request := &weirv1.ListCountersRequest{Limit: new(int32(pageSize))}
	command := &cobra.Command{
		Use: "explain KEY MODEL", Short: "Show every limit on a key and a model, its source, and what is left",
		Long: "Show every limit that a request would meet now, its source, and what is left. It takes nothing.\n\n" + aboutKey +
			"\n\nFor a caller without a key, such as the holder of a JWT, give --group in place of KEY.",
		Args: func(command *cobra.Command, args []string) error {
			switch {
			case group != "":
				return cobra.ExactArgs(1)(command, args)
			case request.UserId != "":
				return errors.New("--user needs --group, since a key has its own user")
			}
			return cobra.ExactArgs(2)(command, args)
		},
		RunE: c.run(func(ctx context.Context, args []string) (err error) {
			var key *foundKey
			if group == "" {
				key, err = c.key(ctx, args[0])
			} else {
				key, err = c.keyless(ctx, group, request.UserId)
			}
			if err != nil {
				return err
			}
			request.Key, request.GroupId, request.Model = key.Prefix, key.GroupId, args[len(args)-1]
			return c.explain(ctx, key, request)
		}),
	}
	command.Flags().StringVar(&group, "group", "", "the group of a caller without a key")
	command.Flags().StringVar(&request.UserId, "user", "", "with --group, include the limits on this user")
	command.Flags().StringVar(&request.EndUser, "end-user", "", "include the limits on this end user")
	command.Flags().StringVar(&request.ClientIp, "ip", "", "include the limits on this address")
	return command
}

// keyless stands in for a caller without a key, as a key that has no prefix and no policy.
func (c *client) keyless(ctx context.Context, groupName, user string) (*foundKey, error) {
	group, err := c.group(ctx, groupName)
	if err != nil {
		return nil, err
	}
	exported, err := c.config.ExportConfig(ctx, &weirv1.ExportConfigRequest{})
	key := &weirv1.Key{GroupId: group.Id}
	if user != "" {
		key.UserId = &user
	}
	return &foundKey{Key: key, group: group, config: exported.GetConfig()}, err
}

func (c *client) explain(ctx context.Context, key *foundKey, request *weirv1.ListCountersRequest) error {
	counters, err := everyPage(ctx, c.counters.ListCounters, request, &request.Cursor)
	if err != nil {
		return err
	}
	model, err := c.modelFor(ctx, request.Model, key.config)
	// A group's token sees no model.
	hidden := connect.CodeOf(err) == connect.CodePermissionDenied
	if err != nil && !hidden {
		return err
	}
	obstacles := key.obstacles(request, !hidden && model.GetPrice() == nil, counters)
	if key.sha256 != "" {
		tried, err := c.counters.DryRun(ctx, &weirv1.DryRunRequest{Key: key.Prefix, Sha256: key.sha256, Model: request.Model})
		// An older server has no dry run, and a pattern is no model to run.
		if reason := tried.GetReason(); err == nil && (reason == catalog.SecretReplaced || reason == catalog.SecretWrong) {
			obstacles = slices.Insert(obstacles, 0, lapses[reason])
		}
	}
	if hidden {
		defer c.remark("This token does not see prices, or the limits of users, models and the groups above its own.")
	}
	if c.json {
		return c.writeJSON(map[string]any{"key": wire(key.Key), "model": request.Model, "obstacles": obstacles, "counters": wires(counters)})
	}
	lineage, err := c.lineage(ctx, key.group)
	if err != nil {
		return err
	}
	price := "no price"
	if p := model.GetPrice(); p != nil {
		price = fmt.Sprintf("$%s in, $%s out a million tokens", p.InputUsdPerMillion, p.OutputUsdPerMillion)
		if more := extras(p); more != "" {
			price += "; also " + more
		}
	} else if hidden {
		price = "price not shown"
	}
	ids := externalIDs(lineage)
	err = cmp.Or(c.table(
		[]string{"Key", strings.TrimSpace(key.Prefix + " " + key.GetName())}, []string{"Group", pathOf(lineage)}, []string{"User", key.GetUserId()},
		[]string{"Model", request.Model + " (" + price + ")"},
		[]string{"On a limit", key.action(model, (*weirv1.Policy).GetOnExceed)}, []string{"On a budget", key.action(model, (*weirv1.Policy).GetOnBudgetExceeded)},
	), c.lines(""), list(&c.printer, counters, "No limit applies.", counterHeader, func(counter *weirv1.Counter) []string {
		return counterRow(counter, ids)
	}))
	if err == nil && len(obstacles) > 0 {
		err = c.lines(append([]string{""}, obstacles...)...)
	}
	policies := key.policies(model)
	if request.EndUser == "" && slices.ContainsFunc(policies, func(p *weirv1.Policy) bool { return len(p.GetEndUserLimits()) > 0 }) {
		c.remark("Each end user has limits too; --end-user shows them.")
	}
	if request.ClientIp == "" && slices.ContainsFunc(policies, func(p *weirv1.Policy) bool { return len(p.GetIpLimits()) > 0 }) {
		c.remark("Each address has limits too; --ip shows them.")
	}
	return err
}

func counterName(l placedLimit) string {
	return policyfile.LimitName(&weirv1.Limit{Type: l.GetType(), Unit: l.GetUnit(), Soft: l.GetSoft()})
}

const counterHeader = "LAYER,SCOPE,COUNTER,LIMIT,USED,LEFT,RESETS IN,SOURCE"

func counterRow(counter *weirv1.Counter, externalIDs map[string]string) []string {
	limit := quantity(counter.Limit, counter.LimitUsd)
	if counter.Granted != nil || counter.GrantedUsd != nil {
		limit += " (" + quantity(counter.Granted, counter.GrantedUsd) + " granted)"
	}
	source := counter.Source
	if counter.Source == "models" {
		source += "[" + counter.GetModel() + "]"
	}
	if counter.SourceGroup != nil {
		source += " of " + externalIDs[*counter.SourceGroup]
	}
	resets := ""
	if counter.ResetSeconds > 0 {
		resets = spelling.Wait(counter.ResetSeconds)
	} else if counter.Unit == weirv1.LimitUnit_LIMIT_UNIT_TOTAL {
		resets = "never"
	}
	return []string{
		counter.Layer, cmp.Or(externalIDs[counter.ScopeId], counter.ScopeId), counterName(counter),
		limit, quantity(counter.Used, counter.UsedUsd), quantity(counter.Remaining, counter.RemainingUsd), resets, source,
	}
}

// modelFor returns the price and the policy that a slug has, from its own record, a pattern's or that of "*".
func (c *client) modelFor(ctx context.Context, slug string, config *weirv1.Config) (*weirv1.Model, error) {
	own, err := c.record(ctx, slug)
	if err != nil {
		return nil, err
	}
	other, err := c.record(ctx, policy.AnyModel)
	// An export has every pattern, since none is imported.
	records := slices.DeleteFunc(slices.Clone(config.Models), func(m *weirv1.Model) bool { return !policy.IsPattern(m.Slug) })
	return catalog.ModelAmong(append(records, own, other), slug), err
}

// policies lists the policies over a key, nearest first. Any may be nil.
func (k *foundKey) policies(model *weirv1.Model) []*weirv1.Policy {
	var ofUser *weirv1.Policy
	if i := slices.IndexFunc(k.config.Users, func(u *weirv1.User) bool { return u.UserId == k.GetUserId() }); i >= 0 {
		ofUser = k.config.Users[i].Policy
	}
	return []*weirv1.Policy{k.Policy, ofUser, k.group.EffectivePolicy, model.GetPolicy()}
}

func (k *foundKey) action(model *weirv1.Model, of func(*weirv1.Policy) weirv1.Action) string {
	for _, p := range k.policies(model) {
		if action := of(p); action != weirv1.Action_ACTION_UNSPECIFIED {
			return bare(action, "ACTION_")
		}
	}
	return "reject"
}

// obstacles says, a sentence each, what stands in the way of a request now.
func (k *foundKey) obstacles(request *weirv1.ListCountersRequest, unpriced bool, counters []*weirv1.Counter) []string {
	found := append([]string{}, k.pauses(request.EndUser)...)
	lists := func(slugs []string) bool { return policy.Lists(slugs, request.Model) }
	if k.ExpiresAt != nil && k.ExpiresAt.AsTime().Before(time.Now()) {
		found = append(found, fmt.Sprintf("The key expired at %s.", when(k.ExpiresAt)))
	}
	if who := "key"; !lists(slugsOf(k.group)) {
		if k.Prefix == "" {
			who = "caller"
		}
		found = append(found, fmt.Sprintf("The %s may not call this model: the group %s does not list it.", who, externalID(k.group)))
	} else if len(k.Models) > 0 && !lists(k.Models) {
		found = append(found, "The key may not call this model: its own list of models leaves it out.")
	}
	if unpriced && slices.ContainsFunc(counters, func(c *weirv1.Counter) bool { return c.LimitUsd != nil && !c.Soft }) {
		found = append(found, "The model has no price, so a budget refuses it.")
	}
	for _, counter := range counters {
		if spent := counter.GetRemainingUsd() == "0" || counter.Remaining != nil && *counter.Remaining <= 0; spent && !counter.Soft {
			state := "has nothing left"
			if counter.Unit == weirv1.LimitUnit_LIMIT_UNIT_TOTAL {
				state += ", and never resets"
			}
			found = append(found, fmt.Sprintf("The %s limit at the %s layer %s.", counterName(counter), counter.Layer, state))
		}
	}
	return found
}
