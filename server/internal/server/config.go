package server

import (
	"errors"
	"fmt"
	"log/slog"
	"strings"
	"time"
	"unicode/utf8"

	"github.com/weir-limits/weir/server/internal/core/catalog"
	"github.com/weir-limits/weir/server/internal/edge/proxy"
	"github.com/weir-limits/weir/server/internal/report/analytics"
)

// Config is how a server runs. Each field but the clocks and the log is a flag of "weir serve".
type Config struct {
	Listen string
	// Data is the folder of embedded mode, which is the mode when neither store is named.
	Data            string
	Postgres, Redis string
	AdminToken      string
	TLSCert, TLSKey string

	// OnOutage is "deny" or "allow".
	OnOutage      string
	RedisTracking bool
	// RedisTimeout and DatabaseTimeout bound a call to the meter, and a write to the ledger.
	RedisTimeout, DatabaseTimeout time.Duration
	// DrainDelay is how long a stopping server goes on serving after it says that it is not ready.
	DrainDelay time.Duration
	// MaxCalls bounds the calls in progress, and with them the open connections.
	MaxCalls int
	// Retention is how long events are kept, and LedgerRetention the ledger's rows, 0 being for ever.
	Retention, LedgerRetention time.Duration

	// CompleteUpgrade, if it is this release's format, says that no older replica is left.
	CompleteUpgrade int

	// WebhookAllow has the networks that webhooks and calls to identity providers may reach although they
	// are not public.
	WebhookAllow []string
	// ProviderWait is the longest that a request waits for an identity provider's keys.
	ProviderWait time.Duration

	Proxy proxy.Config
	Envoy EnvoyConfig

	// Clock, if set, replaces the time of the machine and of Redis.
	Clock func() time.Time
	// MachineClock, if set, replaces the time of the machine alone, in shared mode.
	MachineClock func() time.Time
	Log          *slog.Logger
}

// Defaults returns the configuration of "weir serve" with no flags.
func Defaults() Config {
	return Config{
		Listen:          "127.0.0.1:8080",
		Data:            "weir-data",
		OnOutage:        "deny",
		RedisTracking:   true,
		MaxCalls:        20_000,
		RedisTimeout:    700 * time.Millisecond,
		DatabaseTimeout: 5 * time.Second,
		ProviderWait:    3 * time.Second,
		Proxy:           proxy.Config{Workspace: catalog.DefaultWorkspace},
		Envoy:           EnvoyConfig{HookConfig: proxy.HookDefaults(), Workspace: catalog.DefaultWorkspace},
		Retention:       30 * 24 * time.Hour,
		Log:             slog.Default(),
	}
}

// Shared reports whether the server uses PostgreSQL and Redis.
func (c *Config) Shared() bool { return c.Postgres != "" }

func (c *Config) check() error {
	switch {
	case (c.Postgres == "") != (c.Redis == ""):
		return errors.New("--postgres and --redis go together: give both for shared mode, or neither for embedded mode")
	case (c.TLSCert == "") != (c.TLSKey == ""):
		return errors.New("--tls-cert and --tls-key go together")
	case c.AdminToken != "" && utf8.RuneCountInString(c.AdminToken) < catalog.MinSecret:
		return fmt.Errorf("WEIR_ADMIN_TOKEN must have at least %d characters", catalog.MinSecret)
	case strings.TrimSpace(c.AdminToken) != c.AdminToken:
		return errors.New("WEIR_ADMIN_TOKEN must not begin or end with white space")
	case c.OnOutage != "deny" && c.OnOutage != "allow":
		return errors.New("--on-outage must be deny or allow")
	case c.Retention < analytics.MinRetention:
		return fmt.Errorf("--retention must be at least %.0fh", analytics.MinRetention.Hours())
	case c.LedgerRetention != 0 && c.LedgerRetention < analytics.MinLedgerRetention:
		return fmt.Errorf("--ledger-retention must be at least %.0fh, or 0 to keep every row", analytics.MinLedgerRetention.Hours())
	case c.CompleteUpgrade != 0 && (c.CompleteUpgrade < 2 || c.CompleteUpgrade > catalog.Format):
		return fmt.Errorf("--complete-upgrade must be %d, the format of this Weir", catalog.Format)
	case c.MaxCalls < 16:
		return errors.New("--max-calls must be at least 16")
	case c.RedisTimeout <= 0 || c.DatabaseTimeout <= 0:
		return errors.New("--redis-timeout and --database-timeout must be above zero")
	}
	return nil
}
