import { execFile } from "node:child_process";
import { readdirSync, readFileSync } from "node:fs";
import { join } from "node:path";
import { promisify } from "node:util";
import { freeAddress } from "../../../test/support/ports.js";
import { until } from "../../../test/support/wait.js";
import { type Figures, latenciesOf } from "../driver.js";
import { System } from "./system.js";

/** Its driver begins while the other nodes are still spares, which hold no copy. */
const PROMOTION_SECONDS = 12;

/**
 * Three nodes of go-dqlite's own benchmark, which inserts from inside the leader's process. It has one caller, because
 * dqlite takes one write at a time, and fails any other with "database is locked".
 */
export class Dqlite extends System {
  name = "dqlite";
  readonly #seconds: number;

  constructor(seconds: number) {
    super(undefined);
    this.#seconds = Math.ceil(seconds);
  }

  async start(): Promise<void> {
    const addresses = [await freeAddress(), await freeAddress(), await freeAddress()];
    const workload = ["--duration", `${PROMOTION_SECONDS + this.#seconds}`, "--key-size", "12", "--value-size", "256"];
    for (const [index, address] of addresses.entries()) {
      const role = index > 0 ? ["--join", addresses[0]] : ["--driver", "--cluster", addresses.join(","), ...workload];
      this.spawn(address, "dqlite-benchmark", ["--db", address, "--dir", this.folder, ...role]);
    }
  }

  /** Of the inserts that began once all three nodes had votes. Afterwards the other two must hold every row. */
  async figures(): Promise<Figures> {
    const [driver, ...others] = this.members;
    await until(
      "dqlite has three voters",
      async () => (await shell([driver], ".cluster")).match(/voter/g)?.length === 3,
    );
    const fromMs = Date.now();
    await until("dqlite's benchmark ends", () => driver.child.exitCode !== null, this.#seconds * 1000 + 60_000);
    const results = join(this.folder, driver.address, "results");
    const report = readFileSync(join(results, readdirSync(results)[0]), "utf8");
    const inserts = Array.from(report.matchAll(/^(\d+) (\d+\.\d+)$/gm), ([, ns, ms]) => [Number(ns) / 1e6, Number(ms)]);
    const counted = inserts.filter(([atMs]) => atMs >= fromMs);
    const rows = Number(await until("dqlite answers", () => shell(others, "SELECT count(*) FROM model")));
    return {
      perSecond: (counted.length / (counted.at(-1)[0] - fromMs)) * 1000,
      ...latenciesOf(counted.map(([, ms]) => ms * 1000)),
      errors: Math.max(inserts.length - rows, 0),
    };
  }
}

async function shell(members: readonly { address: string }[], command: string): Promise<string> {
  const servers = members.map(({ address }) => address).join(",");
  return (await promisify(execFile)("dqlite", ["-s", servers, "benchmark", command], { timeout: 20_000 })).stdout;
}
