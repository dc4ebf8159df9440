groups:
  shop:
    models: [acme/chat]
    name: "\e[2J" #! name must not hold control characters.
