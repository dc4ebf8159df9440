package catalog

import (
	"fmt"
	"strings"
	"testing"
)

func TestASecretWithTwoRecordsHasOneReadingInAnyOrder(t *testing.T) {
	const minted, copied, now = "wk_abcdefghijkl", "wk_abcdefghijkl.", 1000
	secretOf := func(prefix, letter string) string { return prefix + "." + strings.Repeat(letter, secretLength) }
	shared := secretOf(minted, "s")
	record := func(prefix string, state string) document {
		return doc("a", keyKind, prefix, fmt.Sprintf(`{"spec": {"prefix": %q, "group_id": "g"}, "position": %d, %s}`, prefix, len(prefix), state))
	}
	live := `"hash": ` + hashText(shared)
	gone := live + `, "deleted_at": 1`
	rotated := func(prefix string) string { return `"hash": ` + hashText(secretOf(prefix, "r")) }
	inGrace := func(prefix string, until int) string {
		return fmt.Sprintf(`%s, "old_hash": %s, "old_hash_until": %d`, rotated(prefix), hashText(shared), until)
	}
	for name, c := range map[string]struct{ first, second, opens string }{
		"both live":                {live, live, minted},
		"the first revoked":        {gone, live, ""},
		"the second revoked":       {live, gone, ""},
		"the first in grace":       {inGrace(minted, now+1), live, minted},
		"the first past its grace": {inGrace(minted, now), live, ""},
		"the first rotated":        {rotated(minted), live, ""},
		"the second rotated":       {live, rotated(copied), minted},
		"only the second in grace": {rotated(minted), inGrace(copied, now+1), ""},
	} {
		first, second := record(minted, c.first), record(copied, c.second)
		for i, history := range [][]document{
			{first, second}, {second, first},
			{record(minted, live), record(copied, live), first, second},
			{record(minted, live), record(copied, live), second, first},
		} {
			r := newReplica(sound("a")...)
			for _, d := range history {
				r.read(d)
			}
			opened := func(secret string) string {
				if key, _ := r.Snapshot().Workspace("a").KeyBySecret(secret, now); key != nil {
					return key.Spec.Prefix
				}
				return ""
			}
			if got := opened(shared); got != c.opens {
				t.Errorf("%s, in order %d: the secret opens %q, want %q", name, i, got, c.opens)
			}
			if strings.HasPrefix(c.second, rotated(copied)) && opened(secretOf(copied, "r")) != copied {
				t.Errorf("%s, in order %d: the second record's own secret does not open it", name, i)
			}
		}
	}
}
