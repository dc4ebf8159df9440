groups:
  shop:
    models: [acme/chat]
    rpm: 1.5 #! rpm must be an integer.
