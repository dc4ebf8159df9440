package cli

import (
	"bytes"
	"context"
	"crypto/ed25519"
	"crypto/x509"
	"encoding/base64"
	"encoding/pem"
	"errors"
	"io"
	"net/http"
	"os"
	"strconv"
	"time"

	"connectrpc.com/connect"
	"github.com/spf13/cobra"

	weirv1 "github.com/weir-limits/weir/gen/weir/v1"
	"github.com/weir-limits/weir/server/internal/base/safecsv"
	"github.com/weir-limits/weir/server/internal/base/textfile"
	"github.com/weir-limits/weir/server/internal/config/keyfile"
)

const (
	// checkEvery is how many rows of a large file are checked between two reports of progress.
	checkEvery = 10_000
	// reassureEvery is how often a long write says that it is still going on.
	reassureEvery = 2 * time.Second
)

// keyImport is one run of "keys import".
type keyImport struct {
	*client
	from       source
	file       *keyfile.File
	dryRun     bool
	signingKey string
}

func newKeyImport(c *client) *cobra.Command {
	i := &keyImport{client: c}
	command := &cobra.Command{
		Use: "import FILE", Short: "Adopt existing keys from a CSV file, all or none", Args: cobra.ExactArgs(1), RunE: c.run(i.run),
		Long: `Adopt existing keys from a CSV file, or from standard input with "-". It is all or nothing.

The header names the columns: group (an id or an external id), key or sha256, and optionally
name, user and expires_at. A key that its group already has is skipped. The output is CSV, with
the prefix that is the id of each line's key.`,
		Example: "  weir keys import keys.csv > prefixes.csv",
	}
	command.Flags().BoolVar(&i.dryRun, "dry-run", false, "check the file, and write nothing")
	command.Flags().StringVar(&i.signingKey, "signing-key", "", "a PEM file with the Ed25519 private key, if the workspace has a public_key")
	return command
}

func (i *keyImport) run(ctx context.Context, args []string) error {
	i.from.path = args[0]
	data, err := i.from.bytes(i.command, keyfile.MaxSize)
	if err != nil {
		return err
	}
	i.file, err = keyfile.Parse(data)
	if mistake, ok := errors.AsType[*textfile.Mistake](err); ok {
		return i.from.refusal(mistake)
	}
	if i.signingKey != "" {
		if i.web.Transport, err = readSigner(i.signingKey); err != nil {
			return err
		}
	}
	keys := i.file.Keys
	// Checking in parts shows progress, and finds a bad row without holding up other writes for long.
	for first := 0; len(keys) > checkEvery && first < len(keys); first += checkEvery {
		end := min(first+checkEvery, len(keys))
		if _, err := i.send(ctx, first, &weirv1.ImportKeysRequest{Keys: keys[first:end], DryRun: true}); err != nil {
			return err
		}
		i.remark("Checked %d of %d rows.", end, len(keys))
	}
	reply, err := i.send(ctx, 0, &weirv1.ImportKeysRequest{Keys: keys, DryRun: i.dryRun})
	if err != nil {
		return err
	}
	return i.report(reply)
}

// send makes a call with the file's keys from first on.
func (i *keyImport) send(ctx context.Context, first int, request *weirv1.ImportKeysRequest) (reply *weirv1.ImportKeysResponse, err error) {
	done := make(chan struct{})
	go func() {
		defer close(done)
		reply, err = i.keys.ImportKeys(ctx, request)
	}()
	for start, waiting := time.Now(), true; waiting; {
		select {
		case <-done:
			waiting = false
		case <-time.After(reassureEvery):
			i.remark("The server has been working on %s for %s.", count(len(request.Keys), "row"), time.Since(start).Round(time.Second))
		}
	}
	param, message := refusedField(err)
	switch mistake := i.file.Blame(first, message); {
	case mistake != nil:
		mistake.Message += " Nothing was imported."
		return nil, i.from.refusal(mistake)
	case param == signatureHeader:
		return nil, fail(exitRefused, "The workspace has a public_key, so give its private key with --signing-key.")
	case !request.DryRun && (connect.CodeOf(err) == connect.CodeUnavailable || connect.CodeOf(err) == connect.CodeDeadlineExceeded):
		i.remark("Either all of the keys were imported, or none. It is safe to run the import again.")
	}
	return reply, err
}

func (i *keyImport) report(reply *weirv1.ImportKeysResponse) error {
	if len(reply.Items) != len(i.file.Keys) {
		return fail(exitFailed, "The server answered for %d of the %d keys.", len(reply.Items), len(i.file.Keys))
	}
	verb, status := "Imported", map[bool]string{false: "imported", true: "skipped"}
	if i.dryRun {
		verb, status[false] = "Nothing was written. The import would add", "new"
	}
	i.remark("%s %s; %d already there.", verb, count(reply.Imported, "key"), reply.Skipped)
	if i.json {
		return i.writeJSON(wire(reply))
	}
	// A failed write is reported by Flush.
	out := safecsv.NewWriter(i.command.OutOrStdout())
	_ = out.Write([]string{"line", "prefix", "group", "name", "status"})
	for n, item := range reply.Items {
		_ = out.Write([]string{strconv.Itoa(i.file.Lines[n]), item.Prefix, i.file.Keys[n].Group, i.file.Keys[n].GetName(), status[item.Skipped]})
	}
	return out.Flush()
}

const signatureHeader = "X-Baseten-Signature"

// signer is a transport that signs the body of each request.
type signer ed25519.PrivateKey

func readSigner(path string) (signer, error) {
	text, err := os.ReadFile(path)
	if err != nil {
		// The key itself may have been given in place of a path.
		return nil, fail(exitUsage, "Cannot read the file of --signing-key: %v.", errors.Unwrap(err))
	}
	if block, _ := pem.Decode(text); block != nil {
		parsed, _ := x509.ParsePKCS8PrivateKey(block.Bytes)
		if key, ok := parsed.(ed25519.PrivateKey); ok {
			return signer(key), nil
		}
	}
	return nil, fail(exitUsage, "--signing-key must be a PEM file with an Ed25519 private key, as 'openssl genpkey -algorithm ed25519' writes.")
}

func (s signer) RoundTrip(request *http.Request) (*http.Response, error) {
	body, err := io.ReadAll(request.Body)
	if err := errors.Join(err, request.Body.Close()); err != nil {
		return nil, err
	}
	signed := request.Clone(request.Context())
	signed.Body = io.NopCloser(bytes.NewReader(body))
	signed.Header.Set(signatureHeader, base64.StdEncoding.EncodeToString(ed25519.Sign(ed25519.PrivateKey(s), body)))
	return http.DefaultTransport.RoundTrip(signed)
}
