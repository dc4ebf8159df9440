// The compiler checks this file, and nothing runs it. It shows that the published types fit the
// vendors' own, and that the fields which the usage reader looks for exist in them.
import type Anthropic from "@anthropic-ai/sdk";
import { paginate, type Weir } from "@weir-limits/sdk";
import type { Key } from "@weir-limits/sdk/gen/key_pb";
import type OpenAI from "openai";

type Count = number | null | undefined;
const request = { apiKey: "key", model: "model" };

export async function openAi(weir: Weir, client: OpenAI): Promise<Count[]> {
  const { usage: chat } = await weir.guard(request, ({ model, signal }) =>
    client.chat.completions.create({ model, messages: [] }, { signal }),
  );
  const { usage: embedding } = await weir.guard(request, ({ model }) =>
    client.embeddings.create({ model, input: "" }),
  );
  const details = chat?.prompt_tokens_details;
  const counts = [chat?.prompt_tokens, chat?.completion_tokens, embedding.prompt_tokens];
  counts.push(details?.cached_tokens, details?.cache_write_tokens);
  const events = weir.guardStream(request, ({ model }) =>
    client.responses.create({ model, stream: true }),
  );
  for await (const event of events) {
    if (event.type !== "response.completed") continue;
    const { usage } = event.response;
    counts.push(
      usage?.input_tokens,
      usage?.output_tokens,
      usage?.input_tokens_details.cached_tokens,
    );
  }
  return counts;
}

export async function anthropic(weir: Weir, client: Anthropic): Promise<Count[]> {
  const counts: Count[] = [];
  const events = weir.guardStream(request, ({ model, signal }) =>
    client.messages.stream({ model, max_tokens: 1, messages: [] }, { signal }),
  );
  for await (const event of events) {
    if (event.type === "message_delta") counts.push(event.usage.output_tokens);
    if (event.type !== "message_start") continue;
    const { usage } = event.message;
    counts.push(
      usage.input_tokens,
      usage.cache_read_input_tokens,
      usage.cache_creation_input_tokens,
    );
  }
  return counts;
}

export function keys(weir: Weir): AsyncIterable<Key> {
  // @ts-expect-error A misspelt filter must not compile.
  paginate(weir.keys.listKeys, { group: "grp_1" });
  return paginate(weir.keys.listKeys, { groupId: "grp_1" });
}
