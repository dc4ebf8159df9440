package cli

import (
	"bufio"
	"context"
	"crypto/sha256"
	"fmt"
	"io"
	"slices"
	"strings"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
)

// The lengths of a minted key's prefix, of a registered key's, and of the shortest whole key.
const (
	mintedPrefix     = 15
	registeredPrefix = 16
	minKey           = 32
)

const aboutKey = `A KEY is a key's prefix, the whole key, or "-" to read either from standard input.
Only its prefix or its hash is ever sent, and only its prefix is shown.`

// foundKey is a key, with its group and the configuration that it was found in.
type foundKey struct {
	*weirv1.Key
	group  *weirv1.Group
	config *weirv1.Config
	// sha256 is the hash of the secret that it was named by, if it was.
	sha256 string
}

// readKey returns a KEY, from standard input if it is "-".
func (c *client) readKey(given string) string {
	if given == "-" {
		given, _ = bufio.NewReader(io.LimitReader(c.command.InOrStdin(), 1024)).ReadString('\n')
	}
	return strings.TrimSpace(strings.TrimPrefix(given, "\ufeff"))
}

// hashOf returns the SHA-256 of a whole key, or "" for a text that is short enough to be a prefix.
func hashOf(given string) string {
	if len(given) <= registeredPrefix {
		return ""
	}
	return fmt.Sprintf("%x", sha256.Sum256([]byte(given)))
}

// prefixByHash returns the prefix of the key that has or had a secret, even if it is revoked, or "".
func (c *client) prefixByHash(ctx context.Context, secret string) (string, error) {
	if hashOf(secret) == "" {
		return "", nil
	}
	found, err := c.keys.FindKey(ctx, &weirv1.FindKeyRequest{Sha256: hashOf(secret)})
	if code := connect.CodeOf(err); code == connect.CodeNotFound || code == connect.CodeUnimplemented {
		return "", nil
	}
	return found.GetPrefix(), err
}

// isPrefix reports whether a text is the prefix of a key, even of a revoked one.
func (c *client) isPrefix(ctx context.Context, text string) (bool, error) {
	found, err := c.keys.SearchKeys(ctx, &weirv1.SearchKeysRequest{Query: text})
	if connect.CodeOf(err) == connect.CodeUnimplemented {
		return false, nil
	}
	return slices.ContainsFunc(found.GetItems(), func(item *weirv1.FoundKey) bool { return item.Key.GetPrefix() == text }), err
}

// prefixesOf returns the prefixes that the key of a KEY may have.
func (c *client) prefixesOf(ctx context.Context, given string) ([]string, error) {
	// An imported key does not begin with its own prefix, and may begin with another key's.
	if prefix, err := c.prefixByHash(ctx, given); prefix != "" || err != nil {
		return []string{prefix}, err
	}
	start := given[:min(len(given), registeredPrefix)]
	if len(start) <= mintedPrefix || start[mintedPrefix] != '.' {
		return []string{start}, nil
	}
	// A registered key's prefix may be a minted key's and a dot.
	if taken, err := c.isPrefix(ctx, start); taken || err != nil {
		return []string{start}, err
	}
	return []string{start, start[:mintedPrefix]}, nil
}

// key finds a key by its prefix or its secret. It looks in an export, so the secret goes nowhere.
func (c *client) key(ctx context.Context, given string) (*foundKey, error) {
	given = c.readKey(given)
	prefixes, err := c.prefixesOf(ctx, given)
	if err != nil {
		return nil, err
	}
	exported, err := c.config.ExportConfig(ctx, &weirv1.ExportConfigRequest{})
	if err != nil {
		return nil, err
	}
	for _, entry := range exported.Config.Groups {
		i := slices.IndexFunc(entry.Keys, func(key *weirv1.ConfigKey) bool { return slices.Contains(prefixes, key.GetPrefix()) })
		if i < 0 {
			continue
		}
		group, err := c.groupByExternalID(ctx, entry.ExternalEntityId)
		if err != nil {
			return nil, err
		}
		reply, err := c.keys.GetKey(ctx, &weirv1.GetKeyRequest{GroupId: group.Id, Prefix: entry.Keys[i].GetPrefix()})
		return &foundKey{reply.GetKey(), group, exported.Config, hashOf(given)}, err
	}
	return nil, fail(exitNotFound, "No such key, or it has been revoked. 'weir keys list' shows the prefixes.")
}

// onKey makes the RunE of a command whose first argument is a key.
func (c *client) onKey(work func(ctx context.Context, key *foundKey, rest []string) error) func(*cobra.Command, []string) error {
	return c.run(func(ctx context.Context, args []string) error {
		key, err := c.key(ctx, args[0])
		if err != nil {
			return err
		}
		return work(ctx, key, args[1:])
	})
}
