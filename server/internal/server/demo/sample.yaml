# The demo's tree. Its limits are small, so that a trickle of generated traffic meets them.
models:
  demo/large:
    price:
      input: 5
      output: 25
      cached_input: 0.5
      cache_write: 6.25
      fees_usd: {web_search: 0.01}
      variants:
        - {above_input_tokens: 200k, price: {input: 10, output: 37.5, cached_input: 1, cache_write: 12.5}}
        - {service_tier: priority, price: {input: 10, output: 50, cached_input: 1, cache_write: 12.5}}
        - {service_tier: priority, above_input_tokens: 200k, price: {input: 20, output: 75, cached_input: 2, cache_write: 25}}
    tpm: 400k
  demo/small:
    price: {input: 0.8, output: 4, cached_input: 0.08}
  # One price covers every dated version.
  demo/think-*:
    price:
      input: 2
      output: 8
      reasoning: 10
      cached_input: 0.2
      cache_write: 2.5
      request_usd: 0.002
      variants:
        - {above_input_tokens: 32k, price: {input: 4, output: 12, reasoning: 15, cached_input: 0.4, cache_write: 5}}
        - {service_tier: flex, price: {input: 1, output: 4, reasoning: 5, cached_input: 0.1, cache_write: 1.25}}
  demo/embed:
    price: {input: 0.1, output: 0}

users:
  ci-robot: {daily_budget_usd: 8}

groups:
  demo-org:
    name: Demo org (generated traffic)
    layer: org
    mode: cascading
    models: ["*"]
    rpm: 120
    tpm: 600k
    concurrency: 200
    monthly_budget_usd: {usd: 6_000, alert_at_percent: [80]}
    groups:
      demo-product:
        name: Product (generated)
        layer: team
        models: [demo/large, demo/small]
        rpm: 60
        daily_budget_usd: 250
        soft_budget_usd: 200
        groups:
          demo-website:
            name: Website chat (generated)
            layer: app
            models: [demo/small]
            rpm: 30
            end_user_limit: {rpm: 3}
            ip_limit: {rpm: 5}
            tiers:
              paid: {rpm: 12}
            end_users:
              visitor-1: {tier: paid}
            keys:
              web: {soft_rpm: 12}
          demo-assistant:
            name: Premium assistant (generated)
            layer: app
            models:
              demo/large: {tpm: 25k}
              demo/small: {tpm: 100k}
            keys:
              premium:
                on_exceed: fallback
                fallback_chain: [demo/large, demo/small]
      demo-research:
        name: Research (generated)
        layer: team
        models:
          demo/think-*: {tpd: 12M}
        time_zone: Europe/Berlin
        weekly_budget_usd: 400
        keys:
          analyst: {hourly_budget_usd: 3}
          overnight: {}
      demo-platform:
        name: Platform (generated)
        layer: team
        models: [demo/small, demo/embed]
        tpm: 300k
        daily_budget_usd: 40
        keys:
          indexer: {models: [demo/embed], rps: 100, algorithm: leaky_bucket, on_exceed: queue}
          leaked: {models: [demo/small]}
          code-review: {user: ci-robot, rpm: 6}
  demo-customers:
    name: Customers (generated traffic)
    layer: plan
    models: [demo/small]
    rpm: 10
    tpd: 5M
    groups:
      demo-tenant-free:
        name: Free tenant (generated)
        layer: tenant
        models: [demo/small]
        rpm: 2
        keys: [free, trial]
      demo-tenant-pro:
        name: Pro tenant (generated)
        layer: tenant
        models: [demo/large, demo/small]
        rpm: 4
        soft_monthly_budget_usd: 300
        burst: {multiplier: 3, duration_seconds: 10m, triggers_per_day: 4, cooldown_seconds: 2h}
        keys: [pro]
      demo-tenant-prepaid:
        name: Prepaid tenant (generated)
        layer: tenant
        models: [demo/small]
        total_budget_usd: {usd: 0, alert_at_percent: [80]}
        keys: [prepaid]
      demo-tenant-startup:
        name: Startup tenant (generated)
        layer: tenant
        models: [demo/small]
        tpw: 12M
        monthly_budget_usd: {usd: 90, reset_day: 3}
        keys: [startup]
      demo-tenant-overdue:
        name: Overdue tenant (generated)
        layer: tenant
        models: [demo/small]
        keys: [overdue]
  demo-reseller:
    name: Reseller (generated traffic)
    layer: plan
    models: [demo/small]
    rpm: 30
    rph: 600
