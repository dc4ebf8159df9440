import { json } from "node:stream/consumers";
import { listen } from "./proxy.js";

/** Serves OpenAI chat completions that use 12 and 3 tokens, and gives the settings to reach them. */
export async function startModel(t) {
  const usage = { prompt_tokens: 12, completion_tokens: 3, total_tokens: 15 };
  const server = await listen(async (request, response) => {
    const { stream, stream_options } = await json(request);
    if (!stream) {
      const choices = [{ index: 0, message: { role: "assistant", content: "Hello." } }];
      response.setHeader("Content-Type", "application/json");
      return response.end(JSON.stringify({ object: "chat.completion", choices, usage }));
    }
    const chunks = ["Hel", "lo."].map((content) => ({ choices: [{ delta: { content } }] }));
    if (stream_options?.include_usage) chunks.push({ choices: [], usage });
    response.setHeader("Content-Type", "text/event-stream");
    for (const chunk of chunks) response.write(`data: ${JSON.stringify(chunk)}\n\n`);
    response.end("data: [DONE]\n\n");
  });
  t.after(server.close);
  return { OPENAI_BASE_URL: server.url, OPENAI_API_KEY: "for-the-test-model" };
}
