groups:
  shop:
    models: [acme/chat]
    keys:
      - web
      - web #! repeats "web"
