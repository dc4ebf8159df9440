package cli

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"os"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/weir-limits/weir/server/internal/base/safecsv"
	"github.com/weir-limits/weir/server/internal/core/transfer"
)

// progressEvery is how many rows are copied between two reports.
const progressEvery = 100_000

func newMigrate() *cobra.Command {
	var data, postgres string
	command := &cobra.Command{
		Use:   "migrate",
		Short: "Copy a stopped embedded server's data into PostgreSQL",
		Long: `Copy all of a stopped embedded server's data into an empty PostgreSQL database, and check the copy.
It is all or nothing, and can be run again until a server has started on the database. The folder
is left as it is.

The flags are also the variables WEIR_DATA and WEIR_POSTGRES.`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			data, postgres = cmp.Or(data, os.Getenv("WEIR_DATA")), cmp.Or(postgres, os.Getenv("WEIR_POSTGRES"))
			if data == "" || postgres == "" {
				return fail(exitUsage, "Give both --data and --postgres.")
			}
			report, err := transfer.Copy(command.Context(), data, postgres, func(table string, rows int64) {
				if rows%progressEvery == 0 {
					command.PrintErrf("Copied %d rows of %s.\n", rows, table)
				}
			})
			if err != nil && command.Context().Err() != nil {
				return errors.New("the migration was interrupted; run it again")
			} else if err != nil {
				return err
			}
			_, err = fmt.Fprint(command.OutOrStdout(), describeCopy(report))
			return err
		},
	}
	command.Flags().StringVar(&data, "data", "", "the embedded server's folder")
	command.Flags().StringVar(&postgres, "postgres", "", "URL of an empty PostgreSQL database")
	return command
}

func describeCopy(report *transfer.Report) string {
	var text strings.Builder
	for _, table := range slices.Sorted(maps.Keys(report.Rows)) {
		fmt.Fprintf(&text, "%-20s %12d\n", table, report.Rows[table])
	}
	fmt.Fprintf(&text, "%-20s %12d\n\n", "open reservations", report.Reservations)
	for _, table := range report.LeftOut {
		fmt.Fprintf(&text, "The table %s is not Weir's, and was left out.\n", safecsv.Printable(table))
	}
	fmt.Fprintf(&text, "Counts and checksums match. The ledger has %d input tokens, %d output tokens and $%s in both databases.\n",
		report.Ledger.InputTokens, report.Ledger.OutputTokens, report.Ledger.Cost())
	return text.String() + "Start 'weir serve' with this --postgres and a --redis. Do not serve from the folder as well.\n"
}
