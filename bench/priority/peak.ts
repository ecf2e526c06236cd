import { setTimeout as sleep } from "node:timers/promises";
import type { ConfigInput } from "../../src/config/config.js";
import { seeded } from "../../test/detection/seeded.js";
import { arrivals, exponential, type Group } from "./group.js";
import { PAGE_MS } from "./service.mjs";

// The visitor model. docs/design/priority-benchmarks.md says the same in words; change both or neither.
const BUYER_SHARE = 0.2;
const BROWSER_PAGES = [1, 24] as const;
const PAGES_BEFORE_FIRST_ITEM = [1, 8] as const;
const MORE_ITEMS = [0, 2] as const;
const MEAN_THINK_MS = 200;
const PATIENCE_MS = [500, 2000] as const;
const [M1_MS, M2_MS] = [1000, 1000];

const mean = ([low, high]: readonly [number, number]): number => (low + high) / 2;
/** A buyer adds an item and checks out, and looks at one more page for each further item. */
const BUYER_CALLS = mean(PAGES_BEFORE_FIRST_ITEM) + 2 + 2 * mean(MORE_ITEMS);
const CALLS_PER_VISIT = BUYER_SHARE * BUYER_CALLS + (1 - BUYER_SHARE) * mean(BROWSER_PAGES);
const VISITS_PER_SECOND = (2 * 1000) / PAGE_MS / CALLS_PER_VISIT;

const buying = ["bench.Peak/AddToCart", "bench.Peak/Checkout"];
const policies = [{ kind: "visits" as const, buying, highMs: M1_MS, mediumMs: M2_MS }];

export const SHOP_POLICIES = {
  adaptive: { priority: { policies } },
  "adaptive, no interruption": { priority: { policies, interrupt: false } },
  FIFO: { priority: { policies: [{ kind: "fifo" }] } },
} satisfies Record<string, Partial<ConfigInput>>;

interface Visitor {
  readonly customerId: string;
  readonly patienceMs: number;
  readonly steps: readonly { readonly method: string; readonly request: object; readonly thinkMs: number }[];
}

/** Everything that a visitor would do is drawn before the visit, so every policy meets the same visitors. */
function drawVisitor(random: () => number, number: number): Visitor {
  const within = ([low, high]: readonly [number, number]): number => low + Math.floor(random() * (high - low + 1));
  const step = (method: string, request: object) => ({ method, request, thinkMs: exponential(random, MEAN_THINK_MS) });
  const pages = (count: number) => Array.from({ length: count }, () => step("Search", { text: "lamp", limit: 5 }));
  const customerId = `customer-${number}`;
  const add = () => step("AddToCart", { customerId, productId: within([1, 1000]), quantity: 1 });
  const patienceMs = within(PATIENCE_MS);
  if (random() >= BUYER_SHARE) return { customerId, patienceMs, steps: pages(within(BROWSER_PAGES)) };
  const first = [...pages(within(PAGES_BEFORE_FIRST_ITEM)), add()];
  const more = Array.from({ length: within(MORE_ITEMS) }, () => [...pages(1), add()]).flat();
  return { customerId, patienceMs, steps: [...first, ...more, step("Checkout", { customerId })] };
}

export interface Peak {
  readonly buyers: number;
  readonly orders: number;
  readonly revenueCents: number;
  readonly browsers: number;
  readonly browsersServed: number;
}

/** The shop has 1,000 customers, and each visits once. */
export const LONGEST_PEAK_MS = (900 / VISITS_PER_SECOND) * 1000;

/** Visitors who, if none left, would ask for twice what the shop can serve. */
export async function peak(group: Group, durationMs: number, seed: number): Promise<Peak> {
  const random = seeded(seed + 1);
  const totals = { buyers: 0, orders: 0, revenueCents: 0, browsers: 0, browsersServed: 0 };
  async function visit({ customerId, patienceMs, steps }: Visitor): Promise<void> {
    const buys = steps.at(-1)?.method === "Checkout";
    totals[buys ? "buyers" : "browsers"]++;
    for (const [index, { method, request, thinkMs }] of steps.entries()) {
      if (index > 0) await sleep(thinkMs);
      const { code, reply } = await group.call(method, request, { "eropsar-client-id": customerId }, patienceMs);
      if (code !== 0) return;
      if (method === "Checkout") totals.revenueCents += reply?.totalCents ?? 0;
    }
    totals[buys ? "orders" : "browsersServed"]++;
  }
  let visitors = 0;
  await Promise.all(
    await arrivals(seeded(seed), VISITS_PER_SECOND, durationMs, () => visit(drawVisitor(random, ++visitors))),
  );
  return totals;
}
