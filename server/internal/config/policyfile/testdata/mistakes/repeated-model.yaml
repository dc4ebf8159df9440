models:
  - slug: a
  - slug: a #! slug repeats "a"
