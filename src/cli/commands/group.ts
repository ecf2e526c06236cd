import { isUtf8 } from "node:buffer";
import { once } from "node:events";
import { readFileSync } from "node:fs";
import { createInterface } from "node:readline";
import { type ChannelCredentials, credentials } from "@grpc/grpc-js";
import { type Command, Option } from "commander";
import { messageOf, UserError } from "../../base/errors.js";
import { type Config, loadConfig, replicaOf, tlsFilesOf } from "../../config/config.js";
import { checkMessageSize } from "../../groups/errors.js";
import { connectGroups, type Groups, type Member } from "../../groups/index.js";
import { addCommand, EXIT_FAILURE, type Flags, formatTable, print, type Subcommand, wholeNumber } from "../command.js";

interface Options extends Flags {
  readonly via?: string;
  readonly clientId?: string;
  readonly cert?: string;
  readonly key?: string;
}

interface JoinOptions extends Options {
  readonly as: string;
  readonly members: number;
  readonly count?: number;
}

/** How much of standard input may be on its way before more is read. */
const UNSENT_BYTES = 256 * 1024;

export function register(program: Command): void {
  const parent = addCommand(program, "group", "send messages within named groups", "eropsar group info prices");
  function add<Own>(
    usage: string,
    summary: string,
    example: string,
    action: (groups: Groups, name: string, options: Options & Own) => Promise<void>,
  ): Subcommand {
    return addCommand(parent, usage, summary, `eropsar group ${example}`)
      .withConfig()
      .option("--via <id>", "the replica to use (default: the first that is available)")
      .addOption(new Option("--client-id <id>", "who is calling; a token goes in EROPSAR_TOKEN"))
      .option("--cert <file>", "the client's certificate, where the cluster asks for one")
      .option("--key <file>", "the key of that certificate")
      .action(async (name: string, options: Options & Own) => {
        const groups = connect(options);
        await action(groups, name, options).finally(() => groups.close());
      });
  }

  add("create <name>", "create a group", "create prices --stack reliable,causal", create)
    .requiredOption("--stack <layers>", "lowest first, from reliable, fifo, causal, total, atomic and your own")
    .option("--owned", "let no other client destroy it");
  add("destroy <name>", "destroy a group, and end its memberships", "destroy prices", async (groups, name) => {
    await groups.destroy(name);
    console.log(`destroyed group ${name}`);
  });
  add("exists <name>", "exit with 0 if the group exists", "exists prices", exists).withJson();
  add("info <name>", "show a group's stack, owner and members", "info prices --json", info).withJson();
  add("join <name>", "send standard input's lines, and print what is delivered", "join prices --via a --as ann", join)
    .requiredOption("--as <member>", "the member's name")
    .option("--members <n>", "send nothing until the group has this many members", wholeNumber(1), 1)
    .option("--count <m>", "leave after this many deliveries", wholeNumber(0))
    .addOption(new Option("--json").hideHelp());
}

function connect(options: Options): Groups {
  const config = loadConfig(options.config);
  const replicas = options.via === undefined ? config.replicas : [replicaOf(config, options.via)];
  return connectGroups({
    addresses: replicas.map(({ address }) => address),
    clientId: options.clientId,
    token: process.env.EROPSAR_TOKEN,
    credentials: credentialsFor(config, options),
  });
}

function credentialsFor(config: Config, { via, cert, key }: Options): ChannelCredentials | undefined {
  const ca = tlsFilesOf(config, via ?? config.replicas[0]?.id ?? "")?.ca;
  if (ca === undefined) return undefined;
  try {
    return credentials.createSsl(readFileSync(ca), key ? readFileSync(key) : null, cert ? readFileSync(cert) : null);
  } catch (error) {
    throw new UserError(`tls.ca, --cert and --key cannot be used: ${messageOf(error)}`);
  }
}

async function create(groups: Groups, name: string, options: { stack: string; owned?: boolean }): Promise<void> {
  await groups.create(name, { stack: options.stack.split(",").map((layer) => layer.trim()), owned: options.owned });
  console.log(`created group ${name}`);
}

async function exists(groups: Groups, name: string, options: Options): Promise<void> {
  const found = await groups.exists(name);
  print(options, { exists: found }, () => (found ? "yes" : "no"));
  if (!found) process.exitCode = EXIT_FAILURE;
}

async function info(groups: Groups, name: string, options: Options): Promise<void> {
  print(options, await groups.info(name), ({ stack, owner, view, members }) =>
    formatTable([
      ["stack", stack.join(",")],
      ["owner", owner || "none"],
      ["view", view],
      ...members.map((member) => ["member", `${member.name} via ${member.replica}`]),
    ]),
  );
}

async function join(groups: Groups, name: string, options: JoinOptions): Promise<void> {
  const member = await groups.join(name, options.as);
  const stop = new AbortController();
  const leave = (): void => {
    stop.abort();
    void member.leave();
  };
  for (const signal of ["SIGINT", "SIGTERM"]) process.once(signal, leave);
  process.stdout.once("error", leave);

  let left = options.count ?? Number.POSITIVE_INFINITY;
  let sending: Promise<void> | undefined;
  let failure: unknown;
  for await (const event of member) {
    if (event.type === "view") {
      console.error(`view ${event.id}: ${event.members.join(", ")}`);
      if (event.members.length < options.members) continue;
      sending ??= sendLines(member, stop.signal).catch((error) => {
        failure = error;
        leave();
      });
      if (options.count === 0) void sending.then(leave);
    } else if (left > 0) {
      const base64 = isUtf8(event.data) ? undefined : event.data.toString("base64");
      const line = `${JSON.stringify({ from: event.from, text: event.data.toString(), base64 })}\n`;
      if (!process.stdout.write(line)) await once(process.stdout, "drain", { signal: stop.signal }).catch(() => {});
      if (--left === 0) leave();
    }
  }
  process.stdin.destroy();
  if (failure !== undefined) throw failure;
}

async function sendLines(member: Member, signal: AbortSignal): Promise<void> {
  const lines = createInterface({ input: process.stdin, crlfDelay: Number.POSITIVE_INFINITY, signal });
  let failure: unknown;
  let sent: Promise<void> | undefined;
  let unsentBytes = 0;
  for await (const line of lines) {
    if (signal.aborted || failure !== undefined) break;
    checkMessageSize(Buffer.from(line));
    sent = member.send(line).catch((error) => {
      failure ??= error;
      lines.close();
    });
    unsentBytes += line.length + 128;
    if (unsentBytes < UNSENT_BYTES) continue;
    await sent;
    unsentBytes = 0;
  }
  await sent;
  if (failure !== undefined) throw failure;
}
