groups:
  shop:
    models: [acme/chat]
    groups:
      team:
        models: []
        mode: cascading #! mode must be the same as the parent
