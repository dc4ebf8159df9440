package cli

import (
	"errors"
	"regexp"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/weir-limits/weir/server/internal/base/spelling"
)

var integerType = regexp.MustCompile(`^u?int\d*$`)

// spellNumbers lets each of a command's flags for a count or a duration take what a policy file would.
func spellNumbers(command *cobra.Command) {
	respell := func(flag *pflag.Flag) {
		if _, done := flag.Value.(spelt); !done && (integerType.MatchString(flag.Value.Type()) || flag.Value.Type() == "duration") {
			// Help leaves out a default of "0", whatever the flag's type.
			if flag.Value = (spelt{flag.Value}); flag.DefValue == "0s" {
				flag.DefValue = "0"
			}
		}
	}
	command.Flags().VisitAll(respell)
	command.PersistentFlags().VisitAll(respell)
}

// spelt is a flag that takes further spellings of its value.
type spelt struct{ pflag.Value }

func (s spelt) Set(text string) error {
	err := s.Value.Set(text)
	if length, ok := spelling.Span(text); ok && s.Type() == "duration" {
		return s.Value.Set(length.String())
	}
	if err == nil || s.Type() == "duration" {
		return err
	}
	plain, err := spelling.Number(spelling.Count, text)
	if err != nil {
		return errors.New("it " + err.Error())
	}
	if s.Value.Set(plain) != nil {
		return errors.New("it is out of range, or not a whole number")
	}
	return nil
}
