groups:
  shop:
    models: [acme/chat]
    schedule:
      - {cron: "0 9-17 * * *", rpm: 5}
      - {cron: "0 25 * * *", rpm: 5} #! cron is not a five-field cron line
