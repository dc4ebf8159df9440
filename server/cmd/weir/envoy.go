package main

import (
	"github.com/spf13/pflag"

	"github.com/weir-limits/weir/server/internal/server"
)

func addEnvoyFlags(flags *pflag.FlagSet, config *server.EnvoyConfig) {
	flags.StringSliceVar(&config.CapFields, "envoy-cap-field", nil, "FIELD or SLUG=FIELD, the field for a chat request's cap behind Envoy: max_tokens, which is the default, or max_completion_tokens")
	flags.StringSliceVar(&config.NoStreamOptions, "envoy-no-stream-options", nil, "a slug whose upstream behind Envoy refuses stream_options; repeatable")
	flags.StringSliceVar(&config.KeepHeaders, "envoy-keep-header", nil, "a further header that passes through Envoy, in both directions; repeatable")
	flags.Int64Var(&config.UnseenInput, "envoy-unseen-input", config.UnseenInput, "the input tokens charged for a hang-up behind Envoy whose input cannot be estimated")
	flags.DurationVar(&config.BodyTimeout, "envoy-body-timeout", config.BodyTimeout, "how long a request's body may take to come from Envoy")
	flags.StringVar(&config.Listen, "envoy-listen", "", "address at which Envoy is trusted by its client certificate")
	flags.StringVar(&config.TLSCert, "envoy-tls-cert", "", "PEM certificate file of --envoy-listen")
	flags.StringVar(&config.TLSKey, "envoy-tls-key", "", "PEM key file of --envoy-listen")
	flags.StringVar(&config.ClientCA, "envoy-client-ca", "", "PEM file of the authorities that sign Envoy's certificate")
	flags.StringSliceVar(&config.ClientNames, "envoy-client-name", nil, "a DNS name or URI that Envoy's certificate must have; repeatable")
	flags.StringVar(&config.Workspace, "envoy-workspace", config.Workspace, "name or id of the workspace of an Envoy with a certificate")
	flags.BoolVar(&config.Delegate, "envoy-delegate", false, "let an Envoy with a certificate name callers by the claims that it has verified")
}
