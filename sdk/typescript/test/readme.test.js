import assert from "node:assert/strict";
import { readFile } from "node:fs/promises";
import { dirname, join } from "node:path";
import { describe, test } from "node:test";
import { startModel } from "./support/model.js";
import { packageDir, run, useServer } from "./support/server.js";

const readme = await readFile(join(packageDir, "README.md"), "utf8");
const captures = (text, pattern) => [...text.matchAll(pattern)].map((match) => match[1]);

describe("the README", () => {
  const setUp = useServer();

  test("each example runs by itself and prints what it says", async (t) => {
    const { env: server, binary, rest } = await setUp(t);
    const PATH = `${dirname(binary)}:${process.env.PATH}`;
    const env = { ...process.env, ...server, ...(await startModel(t)), PATH };
    const options = { cwd: packageDir, env, timeout: 120_000 };

    const commands = captures(readme, /^```sh\n(.*?)^```/gms).join("");
    const script = `{ ${commands} } >/dev/null; printenv CUSTOMER_KEY`;
    env.CUSTOMER_KEY = (await run("sh", ["-ec", script], options)).stdout.trim();
    for (const example of captures(readme, /^```js\n(.*?)^```/gms)) {
      const args = ["--input-type=module", "-e", example];
      const { stdout } = await run(process.execPath, args, options);
      assert.equal(stdout, captures(example, /console\.log\(.*\); \/\/ (.*\n)/g).join(""));
    }

    const { items } = await rest("GET", "/v1/gateway/events?start_time=2000-01-01T00:00:00Z");
    const charged = items.map(({ tokens }) => tokens.input_tokens + tokens.output_tokens);
    assert.deepEqual(charged, [42, 15, 15, 2350]);
  });
});
