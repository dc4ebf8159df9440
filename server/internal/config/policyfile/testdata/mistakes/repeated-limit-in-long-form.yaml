groups:
  shop:
    models: [acme/chat]
    rpm: 60
    limits:
      - {type: REQUEST, unit: MINUTE, threshold: 70} #! limits repeats the type and unit
