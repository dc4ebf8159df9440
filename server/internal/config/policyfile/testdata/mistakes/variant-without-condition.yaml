models:
  acme/chat:
    price:
      input: 1
      output: 2
      variants:
        - {price: {input: 3}} #! service_tier
