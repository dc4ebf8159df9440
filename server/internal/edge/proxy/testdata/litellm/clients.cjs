// Drives the official openai package through the proxy and LiteLLM, as clients.py does.
const readline = require("node:readline");
const { OpenAI } = require("openai");

const messages = [{ role: "user", content: "Hello" }];

/** @type {Record<string, (client: OpenAI, model: string) => Promise<string>>} */
const cases = {
  chat: async (client, model) => (await client.chat.completions.create({ model, messages })).choices[0].message.content,
  "chat-stream": async (client, model) => {
    let text = "";
    for await (const chunk of await client.chat.completions.create({ model, messages, stream: true })) {
      text += chunk.choices[0].delta.content ?? "";
    }
    return text;
  },
  "responses-stream": async (client, model) => {
    let text = "";
    for await (const event of await client.responses.create({ model, input: "Hello", stream: true })) {
      text += event.type === "response.output_text.delta" ? event.delta : "";
    }
    return text;
  },
};

async function main() {
  for await (const line of readline.createInterface({ input: process.stdin })) {
    const [name, apiKey, model] = line.split(" ");
    try {
      const text = await cases[name](new OpenAI({ baseURL: `${process.env.WEIR_URL}/v1`, apiKey, maxRetries: 0 }), model);
      console.log(`${text.trim().split(" ").length} words`);
    } catch (error) {
      if (!(error instanceof OpenAI.APIError)) throw error;
      console.log(`APIError ${JSON.stringify(error.error)}`);
    }
  }
}

main();
