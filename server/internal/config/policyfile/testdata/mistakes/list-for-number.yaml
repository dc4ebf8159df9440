groups:
  shop:
    models: [acme/chat]
    rpm: [60] #! rpm must be a single value.
