groups:
  shop:
    models: [acme/chat]
    schedule:
      - cron: */5 * * * * #! Put a value that starts with * in quotes.
