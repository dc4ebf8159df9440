groups:
  shop:
    models: [acme/chat]
--- #! A second document starts here
users: {}
