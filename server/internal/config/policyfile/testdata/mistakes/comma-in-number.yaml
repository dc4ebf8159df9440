groups:
  shop:
    models: [acme/chat]
    rpm: 60,5 #! rpm must be a number such as 60_000 or 2M, not "60,5".
