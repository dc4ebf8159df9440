groups:
  shop:
    models: [acme/chat]
  shop: {models: []} #! "shop" is given twice; it is also on line 2.
