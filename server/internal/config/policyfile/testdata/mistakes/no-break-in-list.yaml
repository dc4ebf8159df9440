groups:
  shop:
    models: [acme/chat, acme/large] #! Replace the no-break space
