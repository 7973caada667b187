// Drives either TypeScript SDK. `support/mcp/clients.py` is its other end.
// CommonJS, because only `require` finds the packages through NODE_PATH.
const { createInterface } = require("node:readline");
const { setTimeout: sleep } = require("node:timers/promises");

const sdks = {
  ts1() {
    const part = (name) => require(`@modelcontextprotocol/sdk/${name}.js`);
    const types = part("types");
    return {
      ...part("client/index"),
      ...part("client/sse"),
      ...part("client/streamableHttp"),
      RpcError: types.McpError,
      elicitation: types.ElicitRequestSchema,
      sampling: types.CreateMessageRequestSchema,
      call: (client, params, options) => client.callTool(params, undefined, options),
      revision: (client) => client.transport.protocolVersion ?? client.transport._protocolVersion,
    };
  },
  ts2() {
    const exported = require("@modelcontextprotocol/client");
    return {
      ...exported,
      RpcError: exported.ProtocolError,
      elicitation: "elicitation/create",
      sampling: "sampling/createMessage",
      call: (client, params, options) => client.callTool(params, options),
      revision: (client) => client.getNegotiatedProtocolVersion(),
    };
  },
};

const sdk = sdks[process.argv[2]]();
const report = (fields) => console.log(JSON.stringify(fields));
const calls = new Map();
let client;

const commands = {
  async connect({ id, url, transport }) {
    client = new sdk.Client(
      { name: "driver", version: "1" },
      {
        capabilities: { elicitation: { form: {} }, sampling: {} },
        versionNegotiation: { mode: transport.startsWith("2026") ? "auto" : "legacy" },
      },
    );
    // A question says how many seconds to think it over.
    client.setRequestHandler(sdk.elicitation, async ({ params }) => {
      await sleep(1000 * params.message);
      return { action: "accept", content: { answer: "from the user" } };
    });
    client.setRequestHandler(sdk.sampling, async ({ params }) => {
      await sleep(1000 * params.messages[0].content.text);
      const content = { type: "text", text: "from the model" };
      return { role: "assistant", content, model: "stand-in" };
    });
    client.fallbackNotificationHandler = async ({ method }) => report({ notified: id, method });
    const Transport =
      transport === "2024" ? sdk.SSEClientTransport : sdk.StreamableHTTPClientTransport;
    await client.connect(new Transport(new URL(url)));
    return sdk.revision(client);
  },
  call({ id, tool, arguments: input }) {
    calls.set(id, new AbortController());
    const onprogress = ({ progress }) => report({ progress_of: id, progress });
    const options = { signal: calls.get(id).signal, onprogress };
    return sdk.call(client, { name: tool, arguments: input }, options);
  },
  cancel: ({ call }) => calls.get(call).abort(),
  close: () => client.close(),
};

createInterface({ input: process.stdin })
  .on("close", () => process.exit())
  .on("line", async (line) => {
    const command = JSON.parse(line);
    const done = command.id;
    try {
      report({ done, result: await commands[command.op](command) });
    } catch (error) {
      const { code, message, data } = error;
      if (error instanceof sdk.RpcError) report({ done, error: { code, message, data } });
      else report({ done, other: String(error) });
    }
  });
