package cli

import "github.com/spf13/pflag"

// estimate holds the flags with which admit and dry-run say how large a request is.
type estimate struct {
	flags            *pflag.FlagSet
	input, maxOutput int64
}

func (e *estimate) add(flags *pflag.FlagSet) {
	e.flags = flags
	flags.Int64Var(&e.input, "input-tokens", 0, "the input estimate")
	flags.Int64Var(&e.maxOutput, "max-output-tokens", 0, "the output estimate (default the policy's)")
}

// tokens returns the estimate. maxOutput is nil unless its flag was given, since a 0 would replace the policy's default.
func (e *estimate) tokens() (input int64, maxOutput *int64) {
	if e.flags.Changed("max-output-tokens") {
		maxOutput = &e.maxOutput
	}
	return e.input, maxOutput
}
