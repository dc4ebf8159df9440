groups:
  shop:
    models: [acme/chat]
    end_users:
      u-1:
        tier: gold #! tier must be a tier in the policy
