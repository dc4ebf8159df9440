models:
  acme/chat:
    price:
      input: 1
      output: 2
      variants:
        - {tier: flex, price: {input: 3}}
        - {tier: flex, price: {input: 4}} #! variants
