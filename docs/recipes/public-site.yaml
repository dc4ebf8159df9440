# A public site against bots: no one visitor or address can take the site's share.
models:
  acme/chat:
    price: {input: 1, output: 4}

groups:
  public-site:
    models: [acme/chat]
    rpm: 3_000
    daily_budget_usd: 200
    # A request that names no visitor would skip the visitors' limits.
    require_end_user: true
    end_user_limit: {rpm: 10, tpd: 200k}
    # A bot that makes up a new visitor for each request still has its address.
    ip_limit: {rpm: 30}
    default_output_tokens: 512
    keys: [web]
