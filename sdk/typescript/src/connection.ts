import http from "node:http";
import https from "node:https";
import type { Transport } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-node";
import { invalid } from "./errors.js";

/** The deadline of a generated client's call that sets none. */
const defaultTimeoutMs = 30_000;

export interface Connection {
  readonly transport: Transport;
  close(): void;
}

/**
 * Prepares Connect over kept-alive HTTP/1.1, which passes through any load balancer. Batching
 * leaves few calls in flight, so HTTP/2 would save little. No error here repeats its argument,
 * since both may hold a secret.
 */
export function connect(url: string | undefined, token: string | undefined): Connection {
  if (!url) throw invalid("url", "is required: pass it or set WEIR_URL");
  const protocol = URL.canParse(url) && new URL(url).protocol;
  if (protocol !== "http:" && protocol !== "https:") {
    throw invalid("url", "must be a URL that starts with http:// or https://");
  }
  if (!token) throw invalid("token", "is required: pass it or set WEIR_TOKEN");
  if (!/^[ -~]+$/.test(token.trim())) throw invalid("token", "must be printable ASCII");

  const authorization = `Bearer ${token.trim()}`;
  // The timeout closes idle sockets before a load balancer forgets them, and cuts no call.
  const agent = new (protocol === "https:" ? https : http).Agent({
    keepAlive: true,
    timeout: 30_000,
  });
  const transport = createConnectTransport({
    baseUrl: url,
    httpVersion: "1.1",
    nodeOptions: { agent },
    defaultTimeoutMs,
    // Inflating a batch's reply costs more than its bytes do on a local network.
    acceptCompression: [],
    interceptors: [
      (next) => (request) => {
        request.header.set("Authorization", authorization);
        return next(request);
      },
    ],
  });
  return { transport, close: () => agent.destroy() };
}
