package cli

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

func newKeys(c *client) *cobra.Command {
	listing := c.run(c.listKeys)
	command := &cobra.Command{
		Use: "keys", Aliases: []string{"key"}, Short: "Mint, list, rotate and revoke customers' API keys", Args: cobra.NoArgs, RunE: listing,
		Long: "Mint, list, rotate and revoke customers' API keys.\n\n" + aboutKey,
	}
	command.AddCommand(
		&cobra.Command{Use: "list [GROUP]", Short: "List a group's keys, or every group's", Args: cobra.MaximumNArgs(1), ValidArgsFunction: c.completeGroup, RunE: listing},
		&cobra.Command{Use: "get KEY", Short: "Show a key", Args: cobra.ExactArgs(1), RunE: c.onKey(func(_ context.Context, key *foundKey, _ []string) error { return c.showKey(key) })},
		&cobra.Command{Use: "revoke KEY", Short: "End a key for good", Args: cobra.ExactArgs(1), RunE: c.onKey(c.revokeKey)},
		newKeyCreate(c), newKeyImport(c), newKeyUpdate(c), newKeyMove(c), newKeyRotate(c), newKeySearch(c))
	command.AddCommand(keyPauses(c)...)
	return command
}

func (c *client) keysOf(ctx context.Context, name string) ([]*weirv1.Key, []*weirv1.Group, error) {
	group, err := c.group(ctx, name)
	if err != nil {
		return nil, nil, err
	}
	request := &weirv1.ListKeysRequest{GroupId: group.Id, Limit: new(int32(pageSize))}
	keys, err := everyPage(ctx, c.keys.ListKeys, request, &request.Cursor)
	return keys, []*weirv1.Group{group}, err
}

// allKeys takes the keys from an export, which lacks only their times of creation. Listing them
// would take a call for each group.
func (c *client) allKeys(ctx context.Context) (keys []*weirv1.Key, groups []*weirv1.Group, err error) {
	exported, err := c.config.ExportConfig(ctx, &weirv1.ExportConfigRequest{})
	if err != nil {
		return nil, nil, err
	}
	held := map[string][]*weirv1.ConfigKey{}
	for _, entry := range exported.Config.Groups {
		held[entry.ExternalEntityId] = entry.Keys
	}
	groups, err = c.allGroups(ctx)
	for _, group := range groups {
		for _, k := range held[externalID(group)] {
			keys = append(keys, &weirv1.Key{GroupId: group.Id, Prefix: k.GetPrefix(), Name: k.Name, UserId: k.UserId, Models: k.Models, Policy: k.Policy, ExpiresAt: k.ExpiresAt, Disabled: k.Disabled})
		}
	}
	return keys, groups, err
}

func (c *client) listKeys(ctx context.Context, args []string) (err error) {
	var keys []*weirv1.Key
	var groups []*weirv1.Group
	if len(args) == 0 {
		keys, groups, err = c.allKeys(ctx)
	} else {
		keys, groups, err = c.keysOf(ctx, args[0])
	}
	if err != nil {
		return err
	}
	ids := externalIDs(groups)
	return list(&c.printer, keys, "There are no keys. Mint one with 'weir keys create GROUP'.", "PREFIX,NAME,GROUP,USER,EXPIRES,OWN LIMITS", func(key *weirv1.Key) []string {
		return []string{key.Prefix + ifPaused(key.GetDisabled()), key.GetName(), ids[key.GroupId], key.GetUserId(), when(key.ExpiresAt), ownLimits(key.Policy, nil)}
	})
}

func (c *client) showKey(key *foundKey) error {
	if c.json {
		return c.writeJSON(wire(key.Key))
	}
	return cmp.Or(c.table(
		[]string{"Prefix", key.Prefix + ifPaused(key.GetDisabled())}, []string{"Name", key.GetName()}, []string{"Group", externalID(key.group)}, []string{"User", key.GetUserId()},
		[]string{"Models", cmp.Or(strings.Join(key.Models, ", "), "all of its group's")}, []string{"Created", when(key.CreatedAt)}, []string{"Expires", when(key.ExpiresAt)},
	), c.policy(key.Policy))
}

// keyFlags are what minting and updating a key have in common.
type keyFlags struct {
	policyFlags
	models  []string
	expires moment
}

func (f *keyFlags) addFlags(command *cobra.Command, existing bool) {
	flags := command.Flags()
	flags.String("name", "", "a name for people, and for policy files")
	flags.String("user", "", "the key's owner, whose policy then applies")
	flags.StringSliceVar(&f.models, "model", nil, "narrow the group's models to these; may be repeated")
	f.expires.ahead = true
	flags.Var(&f.expires, "expires", `when it stops working: a span such as 30d, a date, a timestamp, or "" for never`)
	f.policyFlags.addFlags(command, existing)
}

func newKeyCreate(c *client) *cobra.Command {
	var flags keyFlags
	command := &cobra.Command{
		Use: "create GROUP", Short: "Mint a key, and show its secret once", Args: cobra.ExactArgs(1), ValidArgsFunction: c.completeGroup,
		Example: "  KEY=$(weir keys create acme --name web --set rpm=60)",
	}
	command.RunE = c.run(func(ctx context.Context, args []string) error {
		group, err := c.group(ctx, args[0])
		if err != nil {
			return err
		}
		request := &weirv1.CreateKeyRequest{GroupId: group.Id, Name: ifGiven(command, "name"), UserId: ifGiven(command, "user"), Models: flags.models, ExpiresAt: flags.expires.at}
		if request.Policy, err = flags.edit(nil); err != nil {
			return err
		}
		reply, err := c.keys.CreateKey(ctx, request)
		if err != nil {
			return flags.reword(err)
		}
		return c.secret(reply, reply.ApiKey, fmt.Sprintf("Minted the key %s in %s.", reply.Prefix, externalID(group)))
	})
	flags.addFlags(command, false)
	return command
}

func newKeyUpdate(c *client) *cobra.Command {
	var flags keyFlags
	command := &cobra.Command{Use: "update KEY", Short: "Change a key, and keep what is not named", Args: cobra.ExactArgs(1)}
	command.RunE = c.onKey(func(ctx context.Context, key *foundKey, _ []string) (err error) {
		request := &weirv1.UpdateKeyRequest{
			GroupId: key.GroupId, Prefix: key.Prefix, Name: ifGiven(command, "name"), UserId: ifGiven(command, "user"), Models: flags.models, ExpiresAt: flags.expires.at,
		}
		if request.UpdateMask, err = maskOf(command, &flags.policyFlags, "name", "name", "user", "user_id", "model", "models", "expires", "expires_at"); err != nil {
			return err
		}
		if request.Policy, err = flags.edit(key.Policy); err != nil {
			return err
		}
		reply, err := c.keys.UpdateKey(ctx, request)
		if err != nil {
			return flags.reword(err)
		}
		key.Key = reply.Key
		return c.showKey(key)
	})
	flags.addFlags(command, true)
	return command
}

func newKeyRotate(c *client) *cobra.Command {
	var grace span
	command := &cobra.Command{
		Use: "rotate KEY", Short: "Give a key a new secret, and keep its policy and counters", Args: cobra.ExactArgs(1),
		RunE: c.onKey(func(ctx context.Context, key *foundKey, _ []string) error {
			reply, err := c.keys.RotateKey(ctx, &weirv1.RotateKeyRequest{GroupId: key.GroupId, Prefix: key.Prefix, GraceSeconds: int64(time.Duration(grace).Seconds())})
			if err != nil {
				return err
			}
			return c.secret(reply, reply.ApiKey, fmt.Sprintf("Rotated the key %s.", reply.Prefix))
		}),
	}
	command.Flags().Var(&grace, "grace", "how long the old secret goes on working, such as 1h or 7d")
	return command
}

func (c *client) revokeKey(ctx context.Context, key *foundKey, _ []string) error {
	reply, err := c.keys.RevokeKey(ctx, &weirv1.RevokeKeyRequest{GroupId: key.GroupId, Prefix: key.Prefix})
	if err != nil {
		return err
	}
	return c.result(reply, fmt.Sprintf("Revoked the key %s in %s.", key.Prefix, externalID(key.group)))
}
