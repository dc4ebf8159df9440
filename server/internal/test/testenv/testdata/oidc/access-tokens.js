// A real OpenID provider that gives JWT access tokens to two clients. It signs with a new key at each start.
import { generateKeyPairSync, randomUUID } from "node:crypto";
import Provider from "oidc-provider";

const port = Number(process.argv[2]);
const directory = { trainer: ["/eng", "/eng/ml"], visitor: ["/guests"] };
const { privateKey } = generateKeyPairSync("rsa", { modulusLength: 2048 });

new Provider(`http://127.0.0.1:${port}`, {
  jwks: { keys: [{ ...privateKey.export({ format: "jwk" }), kid: randomUUID() }] },
  clients: Object.keys(directory).map((name) => ({
    client_id: name,
    client_secret: "secret",
    grant_types: ["client_credentials"],
    response_types: [],
    redirect_uris: [],
  })),
  features: {
    devInteractions: { enabled: false },
    clientCredentials: { enabled: true },
    resourceIndicators: {
      getResourceServerInfo: (_, audience) => ({ audience, scope: "", accessTokenFormat: "jwt" }),
    },
  },
  ttl: { ClientCredentials: 3600 },
  extraTokenClaims: (_, token) => ({ directory: { groups: directory[token.clientId] } }),
}).listen(port, "127.0.0.1");

// The test holds standard input open, so the provider never outlives it.
process.stdin.on("end", () => process.exit()).resume();
