# A production starter: one limit at each layer. Put in your own models, prices and numbers.
models:
  acme/chat:
    price: {input: 1, output: 4, cached_input: 0.1}
    # A little under what the provider allows, over all callers.
    rpm: 9_000
    tpm: 4.5M

groups:
  company:
    layer: org
    mode: cascading
    models: []
    monthly_budget_usd: {usd: 10_000, alert_at_percent: [50, 80, 95]}
    # One bad day cannot spend the month.
    daily_budget_usd: 1_000
    default_output_tokens: 1024
    groups:
      production:
        layer: environment
        models: [acme/chat]
        rpm: 6_000
        tpm: 3M
        concurrency: 500
        # This warns before the hard limit denies.
        soft_tpm: 2M
        end_user_limit: {rpm: 60, tpd: 2M}
        keys: [api]
      staging:
        layer: environment
        models: [acme/chat]
        rpm: 300
        daily_budget_usd: 25
        keys: [ci]
