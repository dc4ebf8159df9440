groups:
  shop:
    models: [acme/chat]
    mode: cascading
    tpm: 1M
    groups:
      team:
        models: [acme/chat]
        rpm: 5
        tpm: 1.1M #! Child group exceeds parent group limit. The group "team" would have a higher limit than "shop".
