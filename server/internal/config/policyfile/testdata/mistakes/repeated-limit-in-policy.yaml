groups:
  shop:
    models: [acme/chat]
    rpm: 60
    policy:
      rpm: 70 #! is given twice; it is also on line 4.
