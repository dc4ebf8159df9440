/** Renames the fields of one level of a shared file, and of its prompts, from snake_case to the SDK's camelCase. */
export function camelKeys(object = {}) {
  const camel = (key) => key.replace(/_(.)/g, (_, letter) => letter.toUpperCase());
  const renamed = Object.entries(object).map(([key, value]) => [camel(key), value]);
  const prompts = object.prompts?.map((prompt) => camelKeys(prompt));
  return { ...Object.fromEntries(renamed), ...(prompts && { prompts }) };
}
