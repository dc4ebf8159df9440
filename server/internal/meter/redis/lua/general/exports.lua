-- This file closes the general path. Its operations are listed by the numbers of their verbs.
return {
  false, settle, renew, release, forget, read, cutFamily, setBase, readyFamily, reset,
  admit = admitOne, loadShape = loadShape, storePeriod = storePeriod,
}
