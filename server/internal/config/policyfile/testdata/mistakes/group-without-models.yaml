groups:
  shop: #! The group "shop" needs models
    rpm: 60
