groups:
  shop:
    models: [acme/chat]
    groups:
      team:
        models: []
        rpm: 5 #! Replace the no-break space
