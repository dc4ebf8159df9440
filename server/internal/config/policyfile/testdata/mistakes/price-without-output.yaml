models:
  acme/chat:
    price: {input: 1} #! price.output_usd_per_million is required
