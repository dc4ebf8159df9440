package cli

import (
	"errors"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/config/policyfile"
)

// edits are the values of the flags that edit a policy or a price in a policy file's shorthand.
type edits[M policyfile.Part] struct {
	set, unset []string
	edited     *policyfile.File
}

// policyFlags are the flags that edit a policy.
type policyFlags struct{ edits[*weirv1.Policy] }

func (f *policyFlags) addFlags(command *cobra.Command, existing bool) {
	command.Flags().StringArrayVar(&f.set, "set", nil, "NAME=VALUE in the policy, as a policy file writes it; may be repeated")
	if existing {
		command.Flags().StringSliceVar(&f.unset, "unset", nil, "a name to remove from the policy; may be repeated")
	}
}

func (f *edits[M]) given() bool { return len(f.set)+len(f.unset) > 0 }

// edit returns a policy or a price with the flags' changes, or nil if that leaves it empty.
func (f *edits[M]) edit(part M) (_ M, err error) {
	part, f.edited, err = policyfile.Edit(part, f.set, f.unset)
	if mistake, ok := errors.AsType[*policyfile.Mistake](err); ok {
		return nil, fail(exitRefused, "%s", mistake.Message)
	}
	if proto.Size(part) == 0 {
		return nil, err
	}
	return part, err
}

// reword puts a refusal of what was edited in the flags' own words.
func (f *edits[M]) reword(err error) error {
	if param, message := refusedField(err); param != "" && f.edited != nil {
		if reworded := f.edited.Locate(param, message).Message; reworded != message {
			return fail(exitRefused, "%s", reworded)
		}
	}
	return err
}
