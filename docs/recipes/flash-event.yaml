# A flash event: a spike is let through for ten minutes, twice a day, under a budget.
models:
  acme/chat:
    price: {input: 1, output: 4}

groups:
  storefront:
    models: [acme/chat]
    rpm: 100
    burst:
      multiplier: 50
      duration_seconds: 10m
      triggers_per_day: 2
      cooldown_seconds: 30m
    # A burst multiplies neither of these.
    daily_budget_usd: 1_000
    end_user_limit: {rpm: 10}
    keys: [web]
