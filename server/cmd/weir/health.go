package main

import (
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"net/url"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/weir-limits/weir/server/internal/server"
)

const (
	healthTimeout = 4 * time.Second
	// maxReason is how many bytes of a server's answer are shown.
	maxReason = 200
)

func newHealth() *cobra.Command {
	var listen, certificate string
	command := &cobra.Command{
		Use:   "health",
		Short: "Ask the server on this machine whether it is ready",
		Long: `Ask the server on this machine whether it is ready, and exit with 0 if it is and 1 if it is not.
This is the health check of the image, which has no shell and no curl.

It needs no token. It finds the server by WEIR_LISTEN and WEIR_TLS_CERT, the variables of "weir serve".`,
		Args:    cobra.NoArgs,
		PreRunE: flagsFromEnv,
		RunE: func(command *cobra.Command, _ []string) error {
			if err := askReady(listen, certificate != ""); err != nil {
				return err
			}
			_, err := fmt.Fprintln(command.OutOrStdout(), "ready")
			return err
		},
	}
	command.Flags().StringVar(&listen, "listen", server.Defaults().Listen, "the address that the server listens on")
	command.Flags().StringVar(&certificate, "tls-cert", "", "the server's certificate file, if it serves TLS")
	return command
}

func askReady(listen string, secure bool) error {
	host, port, err := net.SplitHostPort(listen)
	if err != nil {
		return errors.New("--listen must be a host and a port, as in 127.0.0.1:8080")
	}
	if host == "" || net.ParseIP(host).IsUnspecified() {
		host = "127.0.0.1"
	}
	target := url.URL{Scheme: "http", Host: net.JoinHostPort(host, port), Path: "/readyz"}
	if secure {
		target.Scheme = "https"
	}
	// A certificate names the server as its clients know it, not its loopback address. The call carries no secret.
	client := http.Client{Timeout: healthTimeout, Transport: &http.Transport{TLSClientConfig: &tls.Config{InsecureSkipVerify: true}}}
	response, err := client.Get(target.String())
	if err != nil {
		return fmt.Errorf("not ready: %w", err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		reason, _ := io.ReadAll(io.LimitReader(response.Body, maxReason))
		return fmt.Errorf("not ready: %s", strings.TrimSpace(string(reason)))
	}
	return nil
}
