grups: {} #! did you mean "groups"?
