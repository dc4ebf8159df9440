// An Express route that meters a model call by the customer's key. It reads WEIR_URL, WEIR_TOKEN,
// OPENAI_BASE_URL, OPENAI_API_KEY and PORT.
import { DeniedError, OutageError, Weir } from "@weir-limits/sdk";
import express from "express";
import OpenAI from "openai";

const weir = new Weir();
const openai = new OpenAI();
const app = express();

app.post("/chat", express.json(), async (req, res) => {
  const apiKey = /^Bearer (.+)$/i.exec(req.get("Authorization") ?? "")?.[1];
  if (!apiKey)
    return res.status(401).json({ error: { message: "Send your key as a Bearer token." } });
  const prompt = req.body?.prompt;
  if (typeof prompt !== "string") {
    return res.status(400).json({ error: { message: "prompt must be a string." } });
  }

  // A customer who hangs up cancels the model call and frees the slot.
  const hangUp = new AbortController();
  res.on("close", () => hangUp.abort());

  const maxOutputTokens = 256;
  const inputTokens = Math.ceil(prompt.length / 4);
  const messages = [{ role: "user", content: prompt }];
  try {
    const reply = await weir.guard(
      { apiKey, model: "acme/chat", inputTokens, maxOutputTokens, clientIp: req.ip },
      ({ model, signal }) =>
        openai.chat.completions.create(
          { model, messages, max_completion_tokens: maxOutputTokens },
          { signal },
        ),
      { signal: hangUp.signal },
    );
    res.json({ text: reply.choices[0].message.content });
  } catch (error) {
    if (error instanceof DeniedError) {
      res.status(error.status).type("json").set(error.headers).send(error.body);
    } else if (error instanceof OutageError) {
      res.status(503).json({ error: { message: "Try again shortly." } });
    } else if (!hangUp.signal.aborted) {
      throw error;
    }
  }
});

const server = app.listen(Number(process.env.PORT ?? 3000), "127.0.0.1", (error) => {
  if (error) throw error;
  console.log(`The example is listening on http://127.0.0.1:${server.address().port}`);
});

process.once("SIGTERM", () => server.close(() => weir.close()));
