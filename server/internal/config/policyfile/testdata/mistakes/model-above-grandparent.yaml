groups:
  org:
    mode: cascading
    models: {"*": {tpd: 1M}}
    groups:
      team:
        models: []
        groups:
          app:
            models:
              acme/chat:
                rpm: 5
                tpd: 2M #! The group "app" would have a higher limit than "org".
