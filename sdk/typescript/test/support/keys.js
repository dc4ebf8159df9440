/** Renames the fields of one level of a shared file, from snake_case to the SDK's camelCase. */
export function camelKeys(object = {}) {
  const camel = (key) => key.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
  return Object.fromEntries(Object.entries(object).map(([key, value]) => [camel(key), value]));
}
