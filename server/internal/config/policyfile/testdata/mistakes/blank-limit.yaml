groups:
  shop:
    models: [acme/chat]
    rpm: #! rpm needs a value.
