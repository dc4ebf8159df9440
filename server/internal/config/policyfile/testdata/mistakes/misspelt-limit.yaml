groups:
  shop:
    models: [acme/chat]
    rmp: 60 #! "rmp" is not a known name here; did you mean "rpm"?
