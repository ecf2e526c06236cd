import { setFlagsFromString } from "node:v8";
import { Server } from "@grpc/grpc-js";
import { type Command, Option } from "commander";
import { LIMITS } from "../../base/limits.js";
import { listenAddressOf, loadConfig } from "../../config/config.js";
import { attachHttp } from "../../console/attach.js";
import { RunningReplica } from "../../replica/running-replica.js";
import { addStandardServices } from "../../server/standard-services.js";
import { listen, shutDown } from "../../transport/listen.js";
import { serverCredentials } from "../../transport/tls.js";
import { addCommand, type Flags } from "../command.js";

interface ServeOptions extends Flags {
  readonly id: string;
  readonly join?: boolean;
}

const SHUTDOWN_MS = 500;
/** Until then, eager compiling would compete with catching up. */
const SETTLING_MS = 8000;

export function register(program: Command): void {
  addCommand(program, "serve", "run one replica", "eropsar serve --config shop.yaml --id a")
    .withConfig()
    .addOption(
      new Option("--id <id>", "which of the configuration's replicas to run").env("EROPSAR_ID").makeOptionMandatory(),
    )
    .option("--join", "join a running group, and never found a new one")
    .action(serve);
}

async function serve({ config: file, id, join }: ServeOptions): Promise<void> {
  const config = loadConfig(file);
  const replica = await RunningReplica.start({ config, id, join, attach: attachHttp });
  const { self, service, tls, logger, router, identify } = replica;
  const server = new Server({ "grpc.max_receive_message_length": LIMITS.requestBytes, "grpc.enable_channelz": 0 });
  try {
    replica.addTo(server);
    replica.onClose(addStandardServices(server, { ...service, router, identify, logger }).close);
    const credentials = serverCredentials(tls, config.identity.from === "certificate");
    await listen(server, listenAddressOf(config, self.address), credentials);
    tuneEngine();
    logger.info({ address: self.address, peerAddress: self.peerAddress, pid: process.pid }, "listening");
    for (const signal of ["SIGTERM", "SIGINT"]) process.once(signal, () => void replica.close());
    await replica.stopped();
  } finally {
    await replica.close();
    await shutDown(server, SHUTDOWN_MS);
  }
  logger.info("stopped");
  // The service's own timers and sockets must not keep a stopped replica's process alive.
  setTimeout(() => process.exit(), SHUTDOWN_MS).unref();
}

/** After the start, which would pay for both: a changed flag also makes each new thread compile Node's own code. */
function tuneEngine(): void {
  // Calls live for a few milliseconds, but in a burst V8 takes them for long-lived, and from then on pays for each.
  setFlagsFromString("--no-allocation-site-pretenuring");
  // Code that runs once an instance would stay unoptimised for minutes. Later engines have no such flag.
  if (!process.versions.node.startsWith("20.")) return;
  setTimeout(() => setFlagsFromString("--interrupt-budget=25000"), SETTLING_MS).unref();
}
