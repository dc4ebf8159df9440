groups:
  shop:
    models: [acme/chat]
    monthly_budget: 60 #! did you mean "monthly_budget_usd"?
