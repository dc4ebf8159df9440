groups:
  shop:
    models: [acme/chat]
    tpm: 1e30 #! tpm is out of range.
