models:
  acme/chat:
    price:
      input: 1
      output: 2
      fees:
        web_search: 1 cent #! "web_search" must be a number
