groups:
  shop:
    models: [acme/chat]
    rpm: 60
    RPM: 70 #! "RPM" is given twice; it is also on line 4.
