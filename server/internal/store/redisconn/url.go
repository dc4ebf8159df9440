package redisconn

import (
	"crypto/tls"
	"crypto/x509"
	"errors"
	"fmt"
	"net/url"
	"os"
	"slices"
	"strings"

	"github.com/redis/rueidis"
)

var (
	tlsSettings = []string{"tls_ca", "tls_cert", "tls_key", "tls_server_name", "skip_verify"}
	settings    = append([]string{"addr", "master_set", "sentinel_username", "sentinel_password", "db", "client_name", "dial_timeout", "write_timeout"}, tlsSettings...)
)

// parseURL reads the settings that rueidis knows, and ours. No error quotes the URL, since a
// password that lacks its escapes can end up in any part of it.
func parseURL(address string) (rueidis.ClientOption, error) {
	invalid := errors.New("--redis is not a valid Redis URL, such as redis://user:password@host:6379; percent-encode any punctuation in the password")
	option, err := rueidis.ParseURL(address)
	if err != nil || strings.Contains(address, "#") {
		return option, invalid
	}
	_, rawQuery, _ := strings.Cut(address, "?")
	query, err := url.ParseQuery(rawQuery)
	if err != nil {
		return option, invalid
	}
	for name := range query {
		if !slices.Contains(settings, name) {
			return option, errors.New("--redis has an unknown setting; the known ones are " + strings.Join(settings, ", "))
		}
		if option.TLSConfig == nil && slices.Contains(tlsSettings, name) {
			return option, fmt.Errorf("--redis has %s, which needs the scheme rediss", name)
		}
	}
	option.Sentinel.Username, option.Sentinel.Password = query.Get("sentinel_username"), query.Get("sentinel_password")
	if option.Sentinel.TLSConfig = option.TLSConfig; option.TLSConfig == nil {
		return option, nil
	}
	return option, configureTLS(option.TLSConfig, query)
}

func configureTLS(config *tls.Config, query url.Values) error {
	// With one host, its name also vouches for the nodes that it tells of, as hosted clusters need.
	// With several, each is checked against its own address.
	if query.Has("tls_server_name") || query.Has("addr") || query.Has("master_set") {
		config.ServerName = query.Get("tls_server_name")
	}
	if query.Has("tls_ca") {
		text, err := os.ReadFile(query.Get("tls_ca"))
		if err != nil {
			return fmt.Errorf("--redis: tls_ca: %w", err)
		}
		if config.RootCAs = x509.NewCertPool(); !config.RootCAs.AppendCertsFromPEM(text) {
			return errors.New("--redis: tls_ca holds no PEM certificate")
		}
	}
	if query.Has("tls_cert") || query.Has("tls_key") {
		pair, err := tls.LoadX509KeyPair(query.Get("tls_cert"), query.Get("tls_key"))
		if err != nil {
			return fmt.Errorf("--redis: tls_cert and tls_key: %w", err)
		}
		config.Certificates = []tls.Certificate{pair}
	}
	return nil
}
