models:
  acme/chat:
    price: {input: 1, ouput: 2} #! did you mean "output"?
