// A real OpenID provider with one confidential client and a login form. Its arguments are the client's id, secret and
// redirect URI. It prints its URL, and ends when its input does.
import { generateKeyPairSync, randomUUID } from "node:crypto";
import { once } from "node:events";
import { createServer } from "node:http";
import { text } from "node:stream/consumers";
import Provider from "oidc-provider";

const [clientId, clientSecret, redirectUri] = process.argv.slice(2);
const groupsOf = { lee: ["staff", "support-leads"], sam: ["staff"] };

// A browser takes this address for another site than 127.0.0.1, as it would a company's provider.
const server = createServer().listen(0, "127.0.0.2");
await once(server, "listening");
const issuer = `http://127.0.0.2:${server.address().port}`;

const provider = new Provider(issuer, {
  clients: [{ client_id: clientId, client_secret: clientSecret, redirect_uris: [redirectUri] }],
  jwks: { keys: [generateKeyPairSync("rsa", { modulusLength: 2048 }).privateKey.export({ format: "jwk" })] },
  cookies: { keys: [randomUUID()] },
  pkce: { required: () => true },
  claims: { email: ["email", "email_verified"], groups: ["groups"] },
  features: { devInteractions: { enabled: false } },
  renderError: (ctx, out) => void (ctx.body = out),
  findAccount: (_, id) => ({
    accountId: id,
    claims: () => ({ sub: id, email: `${id}@example.com`, email_verified: true, groups: groupsOf[id] }),
  }),
});

async function logIn(request, response) {
  const { params } = await provider.interactionDetails(request, response);
  if (request.method === "GET") {
    response.setHeader("Content-Type", "text/html");
    response.end('<!doctype html><h1>Company login</h1><form method="post"><input name="login"></form>');
    return;
  }
  const accountId = new URLSearchParams(await text(request)).get("login");
  const grant = new provider.Grant({ accountId, clientId });
  grant.addOIDCScope(params.scope);
  await provider.interactionFinished(request, response, { login: { accountId }, consent: { grantId: await grant.save() } });
}

const endpoints = provider.callback();
server.on("request", (request, response) => (request.url.startsWith("/interaction/") ? logIn : endpoints)(request, response));
process.stdin.on("end", () => process.exit()).resume();
console.log(issuer);
