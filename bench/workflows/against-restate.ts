import { measure, warmUp } from "../compare/driver.js";
import { errorsIn, figure, medianOf, table } from "../compare/figures.js";
import { RESTATE_VERSION, Restate } from "./restate.js";
import { type Checkouts, StoreGroup } from "./store-group.js";

const CALLERS = [1, 16, 256];

const checkouts = (system: Checkouts) => (_caller: number, _callers: number, done: (error?: Error) => void) =>
  system.checkout({ product: 1 + Math.floor(Math.random() * 1000), providerMs: 0 }).then(() => done(), done);

/** One system runs at a time, since an idle Restate takes a share of the cores. */
export async function againstRestate(seconds: number, runs: number): Promise<string> {
  const systems = {
    eropsar: () => new StoreGroup(),
    [`Restate ${RESTATE_VERSION}, 24 partitions (its default)`]: () => new Restate(24),
    [`Restate ${RESTATE_VERSION}, 3 partitions`]: () => new Restate(3),
  };
  const rows = [];
  for (const [name, create] of Object.entries(systems)) {
    const cells = await create().use(async (system: Checkouts) => {
      await warmUp(checkouts(system), 2 * seconds);
      const samples = CALLERS.map(() => []);
      for (let run = 0; run < runs; run++) {
        for (const [index, callers] of CALLERS.entries()) {
          samples[index].push(await measure(system, checkouts(system), callers, seconds / 3));
        }
      }
      if (errorsIn(samples.flat()) > 0) throw new Error(`checkouts failed on ${name}`);
      await system.audit();
      return samples.map((some, index) => [
        `${CALLERS[index]} at once`,
        `${figure(medianOf(some, "perSecond"))} a second, ${figure(medianOf(some, "p50Ms"))} ms`,
      ]);
    });
    rows.push({ System: name, ...Object.fromEntries(cells) });
  }
  return table(rows);
}
