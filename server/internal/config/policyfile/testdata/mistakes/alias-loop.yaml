groups: &all
  shop:
    models: []
    groups: *all #! The alias *all stands inside what it names.
