# A multi-tenant product: each tenant has a plan, and all share what the provider allows.
x-plans:
  free: &free
    layer: tenant
    models: [acme/chat]
    rpm: 20
    tpm: 50k
    monthly_budget_usd: 10
  business: &business
    layer: tenant
    models: [acme/chat, acme/large]
    rpm: 600
    tpm: 1.5M
    monthly_budget_usd: 2_000

models:
  acme/chat:
    price: {input: 1, output: 4}
  acme/large:
    price: {input: 5, output: 25}

groups:
  platform:
    layer: platform
    # A request counts against its tenant and the platform. Tenants may add up to more.
    mode: cascading
    models: []
    rpm: 10_000
    tpm: 2M
    groups:
      tenant-a:
        <<: *free
        keys: [tenant-a]
      tenant-b:
        <<: *business
        keys: [tenant-b]
      tenant-c:
        <<: *business
        monthly_budget_usd: 5_000
        keys: [tenant-c]
