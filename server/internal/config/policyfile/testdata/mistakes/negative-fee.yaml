models:
  acme/chat:
    price:
      input: 1
      output: 2
      fees_usd:
        web_search: -0.01 #! "web_search" must not be negative
