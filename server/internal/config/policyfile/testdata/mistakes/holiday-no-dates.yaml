groups:
  shop:
    models: [acme/chat]
    holidays: {dates: [], rpm: 5} #! dates must list a date
