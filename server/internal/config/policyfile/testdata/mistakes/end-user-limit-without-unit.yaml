groups:
  shop:
    models: [acme/chat]
    end_user_limit: 30 #! end_user_limit must say what it counts, as in {rpm: 30}.
