import ledger from "../support/ledger.mjs";

// LEDGER_FLAW names the line that this replica alone gets wrong: "reply" or "state", or "fatal" to die on it.
const flaw = process.env.LEDGER_FLAW;

/** The ledger, with lines that burden only the log, only the state or only the reply. */
export default {
  proto: "../support/ledger.proto",
  migrations: ledger.migrations,
  services(tools) {
    const handlers = ledger.services(tools)["test.Ledger"];
    const Append = ({ request, context }, callback) => {
      const [kind] = request.text.split(" ");
      const line = { ...request };
      if (kind === "fatal" && flaw === kind) process.exit(1);
      if (kind === "fatal" && flaw === "fatal process") process.kill(process.pid, "SIGKILL");
      if (kind === "unkept") line.padding = null;
      if (kind === "bloated") line.padding = Buffer.alloc(512 * 1024);
      if (kind === "state" && flaw === kind) line.padding = Buffer.from("not what the others have");
      handlers.Append({ request: line, context }, (error, reply) => {
        if (kind === "verbose") reply.texts = ["x".repeat(Number(request.text.split(" ")[1]))];
        if (kind === "reply" && flaw === kind) reply.count += 1000;
        if (kind === "personal") reply.count = process.pid;
        callback(error, reply);
      });
    };
    return { "test.Ledger": { ...handlers, Append } };
  },
};
