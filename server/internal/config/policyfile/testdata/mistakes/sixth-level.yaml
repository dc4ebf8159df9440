groups:
  - {id: l1, models: []}
  - {id: l2, parent: l1, models: []}
  - {id: l3, parent: l2, models: []}
  - {id: l4, parent: l3, models: []}
  - {id: l5, parent: l4, models: []}
  - {id: l6, parent: l5, models: []} #! parent is at the last of a tree's 5 levels.
