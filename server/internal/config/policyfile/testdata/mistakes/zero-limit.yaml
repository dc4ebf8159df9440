groups:
  shop:
    models: [acme/chat]
    tpm: 0 #! tpm must be from 1 to
