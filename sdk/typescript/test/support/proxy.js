import { once } from "node:events";
import http from "node:http";
import { buffer } from "node:stream/consumers";

/** Serves a handler on a free loopback port. */
export async function listen(handler) {
  const server = http.createServer(handler).listen(0, "127.0.0.1");
  await once(server, "listening");
  return {
    url: `http://127.0.0.1:${server.address().port}`,
    close: () => server.close().closeAllConnections(),
  };
}

/**
 * Starts a proxy that records calls and makes faults. Its `mode` is "up", "down", "drop_reply" or
 * "bad_gateway". After `hold()`, replies wait until the function that it returns is called.
 */
export async function startProxy(target) {
  const proxy = { mode: "up", calls: [] };
  let gate;
  proxy.hold = () => {
    let release;
    gate = new Promise((resolve) => (release = resolve));
    return release;
  };
  proxy.callsTo = (method) => proxy.calls.filter((call) => call.method === method);

  async function forward(request, response) {
    const body = await buffer(request);
    const timeoutMs = Number(request.headers["connect-timeout-ms"]);
    const call = { method: request.url.split("/").pop(), body, timeoutMs };
    proxy.calls.push(call);
    const { mode } = proxy;
    if (mode === "down") return response.destroy();
    if (mode === "bad_gateway") return response.writeHead(502).end("<h1>Bad Gateway</h1>");
    if (mode === "drop_reply") proxy.mode = "up";

    const { method, headers } = request;
    const upstream = http.request(target + request.url, { method, headers }).end(body);
    upstream.on("error", () => response.destroy());
    response.on("close", () => {
      if (response.writableEnded) return;
      upstream.destroy();
      call.cut = true;
    });
    const [reply] = await once(upstream, "response");
    const replyBody = await buffer(reply);
    await gate;
    if (mode === "drop_reply") return response.destroy();
    response.writeHead(reply.statusCode, reply.headers).end(replyBody);
  }
  const server = await listen((request, response) => {
    forward(request, response).catch(() => response.destroy());
  });
  return Object.assign(proxy, server);
}
