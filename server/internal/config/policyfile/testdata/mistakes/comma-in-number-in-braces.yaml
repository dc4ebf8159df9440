groups:
  shop:
    models: [acme/chat]
    end_user_limit: {tpm: 60,000} #! A comma splits a number here
