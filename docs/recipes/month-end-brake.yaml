# End-of-month braking: work slows as the budget runs out, and stops when it has.
models:
  acme/large:
    price: {input: 5, output: 25}

groups:
  research:
    models: [acme/large]
    time_zone: America/New_York
    rpm: 1_000
    monthly_budget_usd: {usd: 50_000, alert_at_percent: [50, 80]}
    soft_budget_usd: 47_500
    brake: {at_percent: 95, rpm: 10}
    on_exceed: queue
    # Collecting the results of work that is already paid for still passes.
    on_budget_exceeded: reject_writes
    keys: [jobs]
