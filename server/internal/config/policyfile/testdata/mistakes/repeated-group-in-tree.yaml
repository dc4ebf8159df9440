groups:
  shop:
    models: [acme/chat]
    groups:
      shop: {models: []} #! repeats "shop"
