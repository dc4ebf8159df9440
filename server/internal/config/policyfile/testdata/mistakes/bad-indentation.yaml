groups:
  shop:
    models: [acme/chat]
   rpm: 60 #! This is not valid YAML or JSON
