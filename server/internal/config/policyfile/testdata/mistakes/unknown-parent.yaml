groups:
  shop:
    models: [acme/chat]
    parent: org #! parent must be a group that is listed before this one.
