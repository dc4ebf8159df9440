groups:
  shop:
    models: [acme/chat]
    time_zone: Europe/Berln #! time_zone must be
