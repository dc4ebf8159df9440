groups:
  shop:
    models: [acme/chat]
    daily_budget_usd: -5 #! daily_budget_usd must not be negative.
