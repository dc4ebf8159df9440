// Drives the official openai package, which finds the proxy in its own variables.
const assert = require("node:assert/strict");
const { AzureOpenAI, OpenAI } = require("openai");

const ask = (client, model, more) =>
  client.chat.completions.create({ model, messages: [{ role: "user", content: "Hello" }], ...more });

async function main() {
  const client = new OpenAI({ maxRetries: 0 });
  assert.equal((await ask(client, "acme/chat")).choices[0].message.content, "Hi");
  const seen = [];
  for await (const chunk of await ask(client, "acme/chat", { stream: true })) {
    seen.push([chunk.choices[0].delta.content, chunk.usage]);
  }
  assert.deepEqual(seen, [["Hi", undefined]]);
  assert.equal((await client.responses.create({ model: "acme/chat", input: "Hello" })).output_text, "Hi");

  await ask(client, "acme/scarce");
  await assert.rejects(ask(client, "acme/scarce"), (e) => e instanceof OpenAI.RateLimitError && e.code === "rpd_limit");
  await assert.rejects(ask(new OpenAI({ apiKey: "unknown" }), "acme/chat"), OpenAI.AuthenticationError);

  // The refusal of a large body arrives while the client is still sending it.
  const stranger = new OpenAI({ apiKey: "unknown", maxRetries: 0 });
  await assert.rejects(stranger.responses.create({ model: "acme/chat", input: "x".repeat(2e7) }), OpenAI.AuthenticationError);

  const baseURL = process.env.ANTHROPIC_BASE_URL + "/openai";
  const azure = new AzureOpenAI({ baseURL, apiKey: process.env.OPENAI_API_KEY, apiVersion: "2024-10-21" });
  assert.equal((await ask(azure, "acme/chat")).choices[0].message.content, "Hi");

  // One retry is enough only if it comes after the advertised wait: the default back-off is shorter.
  const statuses = [];
  const patient = new OpenAI({
    maxRetries: 1,
    fetch: async (...request) => {
      const response = await fetch(...request);
      statuses.push(response.status);
      return response;
    },
  });
  while (!statuses.includes(429) && statuses.length < 20) await ask(patient, "acme/paced");
  assert.deepEqual(statuses.slice(-2), [429, 200]);
}

void main();
