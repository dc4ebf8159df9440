groups:
  shop:
    models: [acme/chat]
    tpm: 60.000 #! write 60.000 as 60_000 if it is thousands
