groups:
  shop:
    models: [acme/chat]
    holidays: [2026-12-25] #! must give its times and its limits
