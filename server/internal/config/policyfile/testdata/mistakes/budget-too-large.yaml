groups:
  shop:
    models: [acme/chat]
    monthly_budget_usd: 9.1M #! must be at most 9000000
