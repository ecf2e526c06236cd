import { writeFileSync } from "node:fs";
import { join } from "node:path";
// The built client, as users run it: tsx would add a cost to every closure.
import { clientInterceptor } from "../../../dist/client/index.js";
import { packagePath } from "../../../src/base/package-path.js";
import { loadConfig } from "../../../src/config/config.js";
import { AdminClient } from "../../../src/replica/admin/client.js";
import { newReplica } from "../../../test/support/cluster.js";
import { until } from "../../../test/support/wait.js";
import { System } from "./system.js";

export class Eropsar extends System {
  name = "eropsar";
  clientKinds = ["h2load", "interceptor"];

  constructor(service, { nodeArg, set }, size = 3) {
    super(service);
    Object.assign(this, { nodeArgs: nodeArg, settings: set, size });
    // Profiles are written only by a process that ends in good order.
    if (nodeArg.length > 0) this.stopSignal = "SIGTERM";
  }

  async start() {
    const replicas = [];
    for (const id of "abcde".slice(0, this.size)) replicas.push(await newReplica(id));
    const file = join(this.folder, "eropsar.json");
    writeFileSync(file, JSON.stringify({ cluster: "bench", service: this.service.module, replicas, ...this.settings }));
    this.admin = new AdminClient(loadConfig(file, {}));
    const serve = [...this.nodeArgs, packagePath("dist/cli/main.js"), "serve", "--config", file];
    for (const { id, address } of replicas) this.spawn(address, process.execPath, [...serve, "--id", id]);
    await this.leader();
  }

  /** Waits until all replicas are ready and name the same one. */
  leader() {
    const agreed = async () => {
      const surveys = await this.admin.survey();
      const leads = ({ id }) => surveys.every(({ status }) => status?.ready && status.coordinator === id);
      return this.members[surveys.findIndex(leads)];
    };
    return until("every replica is ready", agreed, 60_000);
  }

  async client(kind) {
    if (kind !== "interceptor") return super.client(kind);
    const interceptor = clientInterceptor();
    this.closables.push(interceptor);
    return this.connect(await this.leader(), { interceptors: [interceptor] });
  }

  failoverClient() {
    return this.client("interceptor");
  }

  /** Every round in which some replica has had a coordinator. */
  async rounds() {
    const logged = this.members
      .flatMap(({ lines }) => lines.filter((line) => line.startsWith("{")).map((line) => JSON.parse(line)))
      .filter(({ coordinator, round }) => coordinator && round !== undefined);
    const current = (await this.admin.survey()).flatMap(({ status }) => status ?? []);
    return new Set([...logged, ...current].map(({ round }) => round));
  }
}
