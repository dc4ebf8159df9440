groups:
  shop:
    models: [acme/chat]
    daily_budget_usd: 0.0000000001 #! at most nine decimal places
