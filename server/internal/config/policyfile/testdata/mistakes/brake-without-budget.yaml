groups:
  shop:
    models: [acme/chat]
    brake: {at_percent: 95, rpm: 5} #! brake needs a COST limit
