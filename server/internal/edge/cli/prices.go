package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/url"
	"os"
	"strings"

	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/fault"
	"github.com/weir-limits/weir/server/internal/config/pricelist"
	"github.com/weir-limits/weir/server/internal/config/reconcile"
)

// How much of an import's account is shown without --verbose.
const briefChanges, briefGroups, briefSlugs = 10, 6, 3

func newPrices(c *client) *cobra.Command {
	command := &cobra.Command{Use: "prices", Aliases: []string{"price"}, Short: "Import models' prices from a list", Args: cobra.NoArgs, RunE: showHelp}
	command.AddCommand(newImport(c))
	return command
}

func newImport(c *client) *cobra.Command {
	var verbose, exitCode bool
	request := &weirv1.ImportPricesRequest{}
	command := &cobra.Command{
		Use: "import FILE|URL", Short: "Import LiteLLM's or models.dev's price list", Args: cobra.ExactArgs(1),
		Long: `Give models the prices in LiteLLM's model_prices_and_context_window.json or models.dev's api.json,
all or nothing. Policies and prices set by hand are kept, and nothing is deleted. "-" reads standard
input. A URL is fetched by this command, not by the server.`,
		Example: "  weir prices import prices.json --dry-run\n  weir prices import prices.json --provider openai --pattern 'gpt-5*'",
	}
	command.RunE = c.run(func(ctx context.Context, args []string) (err error) {
		if request.PriceList, err = c.readList(ctx, args[0]); err != nil {
			return err
		}
		reply, err := c.prices.ImportPrices(ctx, request)
		if err == nil {
			err = c.result(reply, describeImport(reply, request.DryRun, verbose)...)
		}
		if err == nil && exitCode && len(reply.Changes) > 0 {
			return &exitError{code: exitDiffers}
		}
		return err
	})
	flags := command.Flags()
	flags.BoolVar(&request.DryRun, "dry-run", false, "show what would change, and change nothing")
	flags.StringSliceVar(&request.Providers, "provider", nil, "only this provider's models, where * stands for any text; may be repeated")
	flags.StringArrayVar(&request.Patterns, "pattern", nil, "only the slugs that match, where * stands for any text; may be repeated")
	flags.BoolVar(&request.StripProvider, "strip-provider", false, `name a model "gpt-5" where the list has "openai/gpt-5"`)
	flags.BoolVar(&request.SkipFree, "skip-free", false, "leave out the models whose every rate is 0")
	flags.BoolVar(&request.Overwrite, "overwrite", false, "also replace prices that were set by hand, or came from another source")
	flags.BoolVarP(&verbose, "verbose", "v", false, "show every change and every note")
	flags.BoolVar(&exitCode, "exit-code", false, fmt.Sprintf("exit with %d if there is a change", exitDiffers))
	return command
}

func (c *client) readList(ctx context.Context, from string) (text string, err error) {
	file := io.NopCloser(c.command.InOrStdin())
	if scheme, _, _ := strings.Cut(strings.ToLower(from), "://"); strings.Contains(from, "://") && (scheme == "http" || scheme == "https") {
		file, err = download(ctx, from)
	} else if from != "-" {
		file, err = os.Open(from)
	}
	if err != nil {
		return "", err
	}
	defer file.Close()
	text, err = pricelist.ReadText(file)
	if refusal, ok := errors.AsType[*fault.Error](err); ok {
		return "", fail(exitRefused, "%s", refusal.Message)
	}
	return text, err
}

// download sends no token. Its errors leave the URL out, since one may hold a secret.
func download(ctx context.Context, address string) (io.ReadCloser, error) {
	var response *http.Response
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, address, nil)
	if err == nil {
		request.Header.Set("User-Agent", "weir/"+build().Version)
		response, err = (&http.Client{Timeout: callTimeout, CheckRedirect: checkRedirect}).Do(request)
	}
	if failure, ok := errors.AsType[*url.Error](err); ok {
		err = failure.Err
	}
	if err != nil {
		return nil, fail(exitFailed, "Cannot fetch the list: %v.", err)
	}
	if response.StatusCode != http.StatusOK {
		_ = response.Body.Close()
		return nil, fail(exitFailed, "Cannot fetch the list: its server answered %s.", response.Status)
	}
	return response.Body, nil
}

func checkRedirect(next *http.Request, before []*http.Request) error {
	if before[0].URL.Scheme == "https" && next.URL.Scheme != "https" {
		return errors.New("it redirects from https to plain http")
	} else if len(before) >= 10 {
		return errors.New("it redirects too often")
	}
	return nil
}

// account is the text of an import's result.
type account struct {
	lines []string
	// verbose shows everything, and cut says that something was left out.
	verbose, cut bool
}

func (a *account) add(format string, args ...any) {
	a.lines = append(a.lines, fmt.Sprintf(format, args...))
}

// first returns the items that are shown, and how many more there are.
func first[T any](a *account, items []T, most int) (shown []T, more int) {
	if a.verbose || len(items) <= most {
		return items, 0
	}
	a.cut = true
	return items[:most], len(items) - most
}

func describeImport(reply *weirv1.ImportPricesResponse, dryRun, verbose bool) []string {
	a := &account{verbose: verbose}
	changes := map[string][]*weirv1.ConfigChange{}
	for _, change := range reply.Changes {
		changes[change.Action] = append(changes[change.Action], change)
	}
	a.addChanges(changes[reconcile.Create], "new")
	a.addChanges(changes[reconcile.Update], "updated")
	noted := map[string]int{}
	for _, section := range pricelist.Arrange(reply.Notes) {
		a.addSection(section)
		noted[section.Kind] = section.Models
	}

	total := fmt.Sprintf("%d new, %d updated, %d unchanged, %d kept, %d not imported",
		len(changes[reconcile.Create]), len(changes[reconcile.Update]), reply.Unchanged, noted[pricelist.Kept], noted[pricelist.Skipped])
	a.add("Selected %d of the %s in the %s list: %s.", reply.Selected, count(reply.Entries, "model"), reply.Format, total)
	if noted[pricelist.Kept] > 0 {
		a.add("--overwrite replaces the prices that were kept.")
	}
	if a.cut {
		a.add("--verbose shows everything.")
	}
	switch {
	case len(reply.Changes) == 0:
		a.add("Nothing to change.")
	case dryRun:
		a.add("Dry run; nothing was written.")
	default:
		a.add("Imported.")
	}
	return a.lines
}

func (a *account) addChanges(changes []*weirv1.ConfigChange, adjective string) {
	shown, more := first(a, changes, briefChanges)
	for _, change := range shown {
		if change.Action == reconcile.Update || a.verbose {
			a.lines = append(a.lines, describeChange(change)...)
			continue
		}
		a.add("+ model %s: %s", change.Name, reconcile.NewRates(change, func(usd string) string { return "$" + usd }))
	}
	if more > 0 {
		a.add("  and %d more %s", more, adjective)
	}
	if len(shown) > 0 {
		a.add("")
	}
}

func (a *account) addSection(section pricelist.Section) {
	a.add("%s (%s):", section.Title, count(section.Models, "model"))
	groups, moreGroups := first(a, section.Groups, briefGroups)
	for _, group := range groups {
		slugs, more := first(a, group.Slugs, briefSlugs)
		names := strings.Join(slugs, ", ")
		if more > 0 {
			names += fmt.Sprintf(" and %d more", more)
		}
		a.add("  %s: %s", group.Detail, names)
	}
	if moreGroups > 0 {
		a.add("  and %d more", moreGroups)
	}
	a.add("")
}
