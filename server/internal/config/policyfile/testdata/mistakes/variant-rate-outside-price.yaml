models:
  acme/chat:
    price:
      input: 1
      output: 2
      variants:
        - service_tier: flex
          input: 0.5 #! "input" belongs in a price
