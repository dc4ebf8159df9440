groups:
  shop:
    models: [acme/chat]
    id: store #! id must be left out
