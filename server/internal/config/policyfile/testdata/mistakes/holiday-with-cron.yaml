groups:
  shop:
    models: [acme/chat]
    holidays:
      - {cron: "* * 25 12 *", rpm: 5} #! A holiday needs dates
