groups:
  shop:
    models: [*] #! Put a value that starts with * in quotes.
