# A premium tier: paying users get more, and a smaller model in place of an error.
groups:
  assistant:
    models:
      acme/large: {tpm: 200k}
      acme/chat: {tpm: 2M}
    end_user_limit: {rpm: 5}
    tiers:
      premium: {rpm: 60}
    # A record gives an end user a tier. A request cannot choose its own.
    end_users:
      customer-42: {tier: premium}
    keys:
      standard: {}
      premium:
        on_exceed: fallback
        fallback_chain: [acme/large, acme/chat]
