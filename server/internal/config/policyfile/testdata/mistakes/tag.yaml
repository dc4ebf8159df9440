groups:
  shop:
    models: [acme/chat]
    name: !env NAME #! name has the tag "!env"
