groups:
  shop:
    models: [acme/chat]
	rpm: 60 #! Indent with spaces, not tabs.
