groups:
  shop: #! policy.fallback_chain is required for FALLBACK.
    models: [acme/chat]
    on_exceed: fallback
