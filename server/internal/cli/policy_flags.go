package cli

import (
	"errors"
	"strings"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/policyfile"
)

// policyFlags are the flags that edit a policy in a policy file's shorthand.
type policyFlags struct {
	set, unset []string
	edited     *policyfile.File
}

func (f *policyFlags) addFlags(command *cobra.Command, existing bool) {
	command.Flags().StringArrayVar(&f.set, "set", nil, "NAME=VALUE in the policy, as a policy file writes it; may be repeated")
	if existing {
		command.Flags().StringSliceVar(&f.unset, "unset", nil, "a name to remove from the policy; may be repeated")
	}
}

func (f *policyFlags) given() bool { return len(f.set)+len(f.unset) > 0 }

// edit returns a policy with the flags' changes, or nil if that leaves it empty.
func (f *policyFlags) edit(policy *weirv1.Policy) (_ *weirv1.Policy, err error) {
	policy, f.edited, err = policyfile.Edit(policy, f.set, f.unset)
	if mistake, ok := errors.AsType[*policyfile.Mistake](err); ok {
		return nil, fail(exitRefused, "%s", mistake.Message)
	}
	if proto.Size(policy) == 0 {
		return nil, err
	}
	return policy, err
}

// reword puts a refusal of the edited policy in the flags' own words.
func (f *policyFlags) reword(err error) error {
	if param, message := refusedField(err); strings.HasPrefix(param, "policy.") && f.edited != nil {
		return fail(exitRefused, "%s", f.edited.Locate(param, message).Message)
	}
	return err
}
