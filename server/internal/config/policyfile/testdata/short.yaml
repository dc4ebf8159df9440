# Every piece of shorthand. long.json is the same in the API's form.
x-defaults: &defaults
  models: [acme/chat]
  rpm: 10
models:
  acme/chat:
    price: {input: 0.1, output: $2.50, cached_input: 0.000000001}
    otpm: 1.5M
users:
  007: {daily_budget_usd: 8999999.999999999, soft_budget_usd: 4k}
groups:
  org:
    name: Café 🚀
    mode: cascading
    models:
      acme/chat: {tpm: 2M, rpd: 9000, concurrency: 3}
    rpm: 60_000
    monthly_budget_usd: {usd: 4_000.10, alert_at_percent: [80%]}
    soft_budget_usd: 3500
    end_user_limit: {rpm: 25}
    tiers:
      paid: {rpm: 250}
    require_end_user: yes
    on_exceed: queue
    burst: {multiplier: 1.5, duration_seconds: 5m, triggers_per_day: 2}
    schedule:
      - {cron: "0 8-17 * * 1-5", rpm: 100}
    holidays: {dates: [2026-12-24..2026-12-26, 2027-01-01], rpm: 5}
    groups:
      team:
        <<: *defaults
        rpm: 20
        keys:
          web: {user: 007, expires_at: 2027-01-01}
        end_users:
          u-1: {tier: paid}
