groups:
  shop:
    models: [acme/chat]
    end_user_limit: #! end_user_limit needs a value.
    rpm: 30
