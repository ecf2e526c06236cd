import { setTimeout as sleep } from "node:timers/promises";
import { Client, credentials, Metadata, type ServiceDefinition, type StatusObject } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { present, UserError } from "../../base/errors.js";
import { clientInterceptor } from "../../client/index.js";
import type { Fault } from "../../load/faults.js";
import type { Ending } from "../../load/recorder.js";
import { tablesOf } from "../../load/report/tables.js";
import type { Results } from "../../load/results.js";
import { endingOf } from "../../load/sender.js";
import { AdminClient, verify } from "../../replica/admin/client.js";
import type { LocalCluster } from "../../testing/local-cluster.js";
import { formatTable } from "../command.js";

/** The fields of examples/shop/shop.proto that the demo reads. */
interface Replies {
  GetProduct: { priceCents: number };
  Checkout: { totalCents: number };
  Reprice: { repricings: number };
  Audit: { balanced: boolean; orders: number; repricings: number };
}

export interface Answer<Reply> extends Ending {
  readonly reply: Reply;
  readonly position: number;
  readonly tookMs: number;
  readonly endedAtMs: number;
}

const TIMEOUT_MS = 30_000;

export class ShopClient {
  readonly #methods: ServiceDefinition;
  readonly #interceptor: ReturnType<typeof clientInterceptor>;
  readonly #client: Client;

  constructor(protos: readonly string[], addresses: readonly string[]) {
    this.#methods = loadSync([...protos], { longs: Number, defaults: true })["shop.Shop"] as ServiceDefinition;
    this.#interceptor = clientInterceptor({ addresses });
    const options = { interceptors: [this.#interceptor] };
    this.#client = new Client(present(addresses[0], "an address"), credentials.createInsecure(), options);
  }

  call<Name extends keyof Replies>(clientId: string, name: Name, request: object = {}): Promise<Answer<Replies[Name]>> {
    const { path, requestSerialize, responseDeserialize } = present(this.#methods[name], "a method of the shop");
    const metadata = new Metadata();
    metadata.set("eropsar-client-id", clientId);
    metadata.set("eropsar-timing", "1");
    const startedAtMs = performance.now();
    return new Promise((resolve, reject) => {
      let reply: Replies[Name];
      const options = { deadline: Date.now() + TIMEOUT_MS };
      this.#client
        .makeUnaryRequest(path, requestSerialize, responseDeserialize, request, metadata, options, (error, value) => {
          if (error) reject(new UserError(`${name} failed: ${error.message}`));
          reply = value;
        })
        .on("status", (status: StatusObject) => {
          const position = Number(status.metadata.get("eropsar-position")[0]);
          const endedAtMs = performance.now();
          resolve({ ...endingOf(status), reply, position, endedAtMs, tookMs: Math.round(endedAtMs - startedAtMs) });
        });
    });
  }

  close(): void {
    this.#interceptor.close();
    this.#client.close();
  }
}

export interface Stage {
  readonly cluster: LocalCluster;
  readonly shop: ShopClient;
  /** Runs config/shop-load.yaml. */
  load(durationMs: number, faults?: Fault[]): Promise<Results>;
}

const BUYER = "load-buyer";
const BACK_OFFICE = "load-back-office";
const REPRICING_MS = 1500;
const OVERTAKE_AFTER_MS = 500;
const OVERTAKE_TRIES = 3;
const VERIFY_TIMEOUT_MS = 20_000;

/** The demo says nothing that it has not seen. */
function claim(holds: boolean, text: string): void {
  if (!holds) throw new UserError(`the demo expected this, and it did not hold: ${text}`);
  console.log(`   ok  ${text}`);
}

export async function start({ cluster }: Stage): Promise<void> {
  const pids = new Set(cluster.ids.flatMap((id) => cluster.pidOf(id) ?? []));
  claim(pids.size === 3, `replicas ${cluster.ids.join(", ")} are ready, as processes ${[...pids].join(", ")}`);
}

export async function shopUnderLoad(stage: Stage): Promise<void> {
  const results = await loadLosingNothing(stage, 3000);
  const [byPriority] = tablesOf(results);
  console.log(`\n${byPriority?.title}\n${formatTable(byPriority?.rows ?? [])}`.replaceAll("\n", "\n       "));
}

export async function overtake({ shop }: Stage): Promise<void> {
  const priceNow = async (): Promise<number> =>
    (await shop.call(BUYER, "GetProduct", { productId: 1 })).reply.priceCents;
  for (let attempt = 1; ; attempt++) {
    const oldPrice = await priceNow();
    const { repricings } = (await shop.call(BUYER, "Audit")).reply;
    const order = { customerId: "customer-1", items: [{ productId: 1, quantity: 1 }] };
    const [repricing, checkout] = await Promise.all([
      shop.call(BACK_OFFICE, "Reprice", { percent: 20 * attempt, durationMs: REPRICING_MS }),
      sleep(OVERTAKE_AFTER_MS).then(() => shop.call(BUYER, "Checkout", order)),
    ]);
    const rollbacks = repricing.timing.rollbacks ?? 0;
    if (rollbacks === 0 && attempt < OVERTAKE_TRIES) {
      console.log("       the repricing was not running when the checkout came; trying again");
      continue;
    }
    const newPrice = await priceNow();
    claim(
      checkout.priority === 1 && repricing.priority === 9 && checkout.endedAtMs < repricing.endedAtMs,
      `the checkout (priority 1), sent ${OVERTAKE_AFTER_MS} ms into the repricing (priority 9), was answered first, in ${checkout.tookMs} ms`,
    );
    claim(
      checkout.position < repricing.position,
      `it took position ${checkout.position} in History, and the repricing ${repricing.position}`,
    );
    claim(
      checkout.reply.totalCents === oldPrice,
      `it paid the old price, ${checkout.reply.totalCents} cents, and saw none of the half-done work`,
    );
    claim(
      rollbacks > 0 && repricing.reply.repricings === repricings + 1 && newPrice > oldPrice,
      `the repricing was rolled back, ran again and took effect once, after ${repricing.tookMs} ms: the price is now ${newPrice}`,
    );
    return;
  }
}

export async function crash(stage: Stage): Promise<void> {
  const { cluster } = stage;
  const kill: Fault = { action: "kill", target: "coordinator", atMs: 1500, forMs: undefined, factor: 1 };
  const results = await loadLosingNothing(stage, 4000, [kill]);
  const dead = cluster.ids.filter((id) => cluster.pidOf(id) === undefined);
  const successor = await cluster.coordinator();
  claim(
    dead.length === 1 && successor !== undefined,
    `${dead} was killed with SIGKILL meanwhile, and ${successor} took over`,
  );
  const slowestMs = results.priorities.find(({ priority }) => priority === 1)?.latencyMs?.max;
  console.log(`       the slowest checkout took ${slowestMs?.toFixed(0)} ms`);
}

export async function recover({ cluster, shop }: Stage): Promise<void> {
  for (const id of cluster.ids) if (cluster.pidOf(id) === undefined) await cluster.restart(id);
  await cluster.ready();
  const { equal, position, replicas } = await verify(new AdminClient(cluster.config), VERIFY_TIMEOUT_MS);
  const digests = replicas.map(({ id, digest, error }) => `${id} ${digest?.slice(0, 12) ?? error}`).join(", ");
  claim(equal && replicas.length === 3, `state is equal on all three at position ${position}: ${digests}`);
  claim((await shop.call(BUYER, "Audit")).reply.balanced, "money and stock add up");
}

async function loadLosingNothing({ shop, load }: Stage, durationMs: number, faults: Fault[] = []): Promise<Results> {
  const before = (await shop.call(BUYER, "Audit")).reply;
  const results = await load(durationMs, faults);
  const after = (await shop.call(BUYER, "Audit")).reply;
  const { calls, ok } = results.total;
  const errors = results.errors.map(({ count, method, example }) => `${count} of ${method}: ${example}`);
  const trouble = [...results.failures, ...errors].map((line) => `\n${line}`).join("");
  claim(ok === calls && trouble === "", `${ok} of ${calls} calls succeeded${trouble}`);
  const paid = results.methods.find(({ method }) => method === "shop.Shop/Checkout")?.ok ?? 0;
  const stored = after.orders - before.orders;
  claim(paid > 0 && paid === stored, `${paid} checkouts made ${stored} orders: none lost, none twice`);
  return results;
}
