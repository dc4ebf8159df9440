# Keys with separate blast radius: a runaway job or a leaked key cannot starve production.
models:
  acme/chat:
    price: {input: 1, output: 4}
  acme/large:
    price: {input: 5, output: 25}

groups:
  app:
    models: [acme/chat, acme/large]
    tpm: 1M
    keys:
      # The other keys can take 300k between them, so production always has 700k.
      production: {}
      batch:
        tpm: 250k
        concurrency: 4
        on_exceed: queue
      development:
        models: [acme/chat]
        tpm: 50k
        daily_budget_usd: 5
