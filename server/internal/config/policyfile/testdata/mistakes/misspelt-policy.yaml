groups:
  shop:
    models: [acme/chat]
    keys:
      web:
        polcy: {rpm: 1} #! did you mean "policy"?
