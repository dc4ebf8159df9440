groups:
  shop:
    models: [acme/chat]
    on_exceed: qeue #! on_exceed cannot be "qeue"; did you mean "queue"?
