import { credentials } from "@grpc/grpc-js";
import { UserError } from "../../base/errors.js";
import { packagePath } from "../../base/package-path.js";
import { loadConfig } from "../../config/config.js";
import { methodsInProtos } from "../../load/methods.js";
import { withPriorities } from "../../load/priorities.js";
import { prepareRun } from "../../load/run.js";
import { loadScenario } from "../../load/scenario.js";
import { GrpcSender } from "../../load/sender.js";
import { adminTokenFile } from "../../replica/admin/token.js";
import { LocalCluster, servableConfig } from "../../testing/local-cluster.js";
import { aborted, interruption } from "../command.js";
import { crash, overtake, recover, ShopClient, type Stage, shopUnderLoad, start } from "./acts.js";

const ACTS = [
  ["The shop runs on three replicas", start],
  ["Buyers, visitors and the back office use it at once", shopUnderLoad],
  ["A checkout overtakes a running repricing", overtake],
  ["The coordinator is killed under load", crash],
  ["It restarts and catches up", recover],
] as const;
const CALL_TIMEOUT_MS = 30_000;

export async function runDemo(watch: boolean): Promise<void> {
  const file = packagePath("config/shop.yaml");
  const scenario = loadScenario(packagePath("config/shop-load.yaml"));
  const methods = methodsInProtos(scenario.proto, []);
  const ending = new AbortController();
  const interrupted = interruption();
  const signal = AbortSignal.any([interrupted, ending.signal]);

  console.log("Starting the shop in a temporary folder");
  let watching = false;
  const cluster = await LocalCluster.startTemporary(servableConfig(loadConfig(file, {}), file), {
    // Whoever watches is invited to kill replicas.
    onCrash: (id, output) =>
      watching ? console.log(`Replica ${id} has ended`) : ending.abort(`replica ${id} ended by itself:\n${output}`),
  });
  const addresses = cluster.config.replicas.map(({ address }) => address);
  const shop = new ShopClient(scenario.proto, addresses);
  const sender = new GrpcSender({ addresses, credentials: credentials.createInsecure(), failover: true });

  const perform = async (priorities: ReadonlyMap<string, number>): Promise<void> => {
    const load: Stage["load"] = (duration, faults = []) => {
      const run = prepareRun({ ...scenario, duration, faults, warmup: 0, timeout: CALL_TIMEOUT_MS }, methods);
      return run({ sender, target: "the shop", cluster, priorities, signal });
    };
    await sender.warmUp();
    for (const [index, [title, act]] of ACTS.entries()) {
      signal.throwIfAborted();
      console.log(`\n${index + 1}. ${title}`);
      await act({ cluster, shop, load });
    }
    console.log(`\nAll of it held, in ${process.uptime().toFixed(0)} s.`);
    if (!watch) return console.log("Next: eropsar init, for a service of your own.");
    watching = true;
    console.log(invitation(cluster));
    await load(Number.POSITIVE_INFINITY);
  };
  try {
    await Promise.race([
      cluster.ready().then(() => withPriorities({ config: cluster.config, cluster }, scenario, perform)),
      aborted(signal),
    ]);
    if (signal.aborted && !watching) throw new UserError(signal.reason);
  } finally {
    ending.abort("the demo is over");
    shop.close();
    sender.close();
    await cluster.stop();
  }
}

function invitation(cluster: LocalCluster): string {
  const { config, configFile } = cluster;
  const consoles = config.replicas.map(({ id, httpAddress }) => {
    return `  http://${httpAddress}/   replica ${id}, process ${cluster.pidOf(id)}, admin token in ${adminTokenFile(config, id)}`;
  });
  return [
    "\nThe shop stays up under light load until Ctrl-C. Its console:",
    ...consoles,
    `Other commands reach it with --config ${configFile}`,
  ].join("\n");
}
