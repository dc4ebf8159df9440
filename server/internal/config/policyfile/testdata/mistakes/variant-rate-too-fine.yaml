models:
  acme/chat:
    price:
      input: 1
      output: 2
      variants:
        - above: 200k
          price:
            reasoning: 0.0000000001 #! reasoning must have at most nine
