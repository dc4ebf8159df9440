groups:
  shop:
    models: [acme/chat]
    holidays:
      rpm: 5
      dates:
        - 2026-12-25
        - 26/12/2026 #! dates must be a date such as
