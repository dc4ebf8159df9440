groups:
  - models: [acme/chat] #! A group needs an id.
