package cli

import (
	"context"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/reflect/protoreflect"
)

// filterHelp describes the flags that say whose requests, or which limits, a command is about.
var filterHelp = map[string]string{
	"group":      "a group, by its id or external id",
	"key":        `a key or its prefix, or "-" to read it from standard input`,
	"user":       "a user",
	"end-user":   "an end user",
	"ip":         "a client's address",
	"model":      "a model",
	"layer":      "a limit's layer, such as key",
	"counter":    "a limit's counter, such as tpm or budget",
	"request-id": "the request_id that Admit was given",
}

// callerFlags are those of them that every report takes.
var callerFlags = []string{"group", "key", "user", "end-user", "ip", "model"}

// filter is some of those flags, and the request that they fill.
type filter struct {
	request      protoreflect.Message
	texts        map[string]*string
	since, until moment
	// sha256 is set by resolve if --key is a whole key.
	sha256 string
}

// add gives a command some of the flags. Each sets the request's field that fieldOf names.
func (f *filter) add(c *client, command *cobra.Command, request proto.Message, flags ...string) {
	f.request, f.texts = request.ProtoReflect(), map[string]*string{}
	for _, flag := range flags {
		f.texts[flag] = command.Flags().String(flag, "", filterHelp[flag])
	}
	_ = command.RegisterFlagCompletionFunc("group", func(command *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
		return c.completeGroup(command, nil, typed)
	})
}

// addRange adds --since and --until. otherwise says where the range starts without --since.
func (f *filter) addRange(command *cobra.Command, otherwise string) {
	command.Flags().Var(&f.since, "since", "the start: a span such as 7d, a date in UTC, or a timestamp ("+otherwise+")")
	command.Flags().Var(&f.until, "until", "the end, which is exclusive (default now)")
}

// lastDay is where most reports start without --since.
const lastDay = "default 24 hours before the end"

// nothingInRange adds to the remark on an empty report that it covers one day, unless a range was given.
func (p *printer) nothingInRange(remark string) string {
	if slices.ContainsFunc([]string{"since", "until", "period"}, p.command.Flags().Changed) {
		return remark
	}
	return remark + " --since looks further back than the last 24 hours."
}

// resolve fills the request, with an id for the group and a prefix for the key.
func (f *filter) resolve(ctx context.Context, c *client) (err error) {
	field := func(flag string) protoreflect.FieldDescriptor {
		return f.request.Descriptor().Fields().ByName(protoreflect.Name(fieldOf(flag)))
	}
	for flag, given := range f.texts {
		text := *given
		switch flag {
		case "group":
			text, err = c.groupFlag(ctx, text)
		case "key":
			text, f.sha256, err = c.pastKey(ctx, text)
		}
		if err != nil {
			return err
		}
		f.request.Set(field(flag), protoreflect.ValueOfString(text))
	}
	for flag, given := range map[string]moment{"since": f.since, "until": f.until} {
		if given.at != nil {
			f.request.Set(field(flag), protoreflect.ValueOfMessage(given.at.ProtoReflect()))
		}
	}
	return nil
}

// groupFlag returns the id of the group that --group names, or "" if the flag is not given.
func (c *client) groupFlag(ctx context.Context, name string) (string, error) {
	if !c.command.Flags().Changed("group") {
		return "", nil
	}
	group, err := c.group(ctx, name)
	return group.GetId(), err
}

// pastKey returns the prefix of a KEY, and its hash if it is a whole key. A revoked key has a past, so a prefix
// is not looked up.
func (c *client) pastKey(ctx context.Context, given string) (prefix, sha256 string, err error) {
	fromInput := given == "-"
	if given = c.readKey(given); hashOf(given) == "" && (given != "" || !fromInput) {
		return given, "", nil
	}
	if prefix, err := c.prefixByHash(ctx, given); prefix != "" || err != nil {
		return prefix, hashOf(given), err
	}
	key, err := c.key(ctx, given)
	if err != nil {
		return "", "", err
	}
	return key.Prefix, key.sha256, nil
}

// otherFields has the flags whose field in the API has another name.
var otherFields = map[string]string{
	"group": "group_id", "user": "user_id", "ip": "client_ip", "since": "start_time", "until": "end_time",
	"rows": "n", "expires": "expires_at", "scope": "scopes", "audience": "audiences",
}

// fieldOf returns the name of the field that a flag sets.
func fieldOf(flag string) string {
	if field, ok := otherFields[flag]; ok {
		return field
	}
	return strings.ReplaceAll(flag, "-", "_")
}
