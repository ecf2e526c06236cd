// The long form: REQUESTS=5000 SEED=7 npx vitest run random-handlers
import { join } from "node:path";
import { expect, test } from "vitest";
import { seeded } from "../detection/seeded.js";
import { startBench } from "../support/start-bench.js";
import { sleep } from "../support/wait.js";
import { STEPS } from "./fixtures/random.mjs";

const REQUESTS = Number(process.env.REQUESTS ?? 200);
const SEED = Number(process.env.SEED ?? 1);
const fixture = (name) => join(import.meta.dirname, "fixtures", name);

function programOf(below, length, depth = 0) {
  const names = [...Object.keys(STEPS), ...Array(6).fill("wait")];
  return Array.from({ length }, () => ({
    name: names[below(names.length)],
    key: below(8),
    n: below(1000),
    fatal: below(8) === 0,
    inner: depth < 2 ? programOf(below, below(3), depth + 1) : [],
  }));
}

/** Inserts by priority, removes and stabilizes at random moments. Returns what differs from a serial run. */
async function differences(source, isEnough = () => false) {
  const random = seeded(SEED);
  const below = (bound) => Math.floor(random() * bound);
  const shaken = await startBench({ source, isolated: true });
  const calm = await startBench({ source: fixture("random.mjs") });
  const found = [];
  let stable = shaken.history.length;

  async function stabilizeNext() {
    const position = ++stable;
    const viewOf = async (bench) => {
      const { messages: _, ...outcome } = await bench.outcome(position);
      return JSON.stringify([outcome, bench.writes.get(position)]);
    };
    calm.rewrite(position, [shaken.history[position - 1]]);
    const [got, wanted] = await Promise.all([viewOf(shaken), viewOf(calm)]);
    for (const bench of [shaken, calm]) bench.stabilize(position);
    if (got !== wanted) found.push({ position, got, wanted });
  }

  // On a busy machine it takes more requests until enough of them have gone each way.
  const fewest = () => Math.min(shaken.count("rerun", "resumed"), shaken.count("rerun", "repeated"));
  for (let sent = 0; (sent < REQUESTS || fewest() < REQUESTS / 10) && !isEnough(found); sent++) {
    const priority = [1, 3, 3, 6, 6, 9][below(6)];
    const pause = priority === 1 ? [] : [{ name: "wait", n: 5 }];
    const program = [...programOf(below, below(5)), ...pause, ...programOf(below, below(4))];
    const ahead = shaken.history.findLastIndex((job, index) => index < stable || job.priority <= priority) + 1;
    shaken.insert(ahead + 1, shaken.script(JSON.stringify(program)), priority);
    await sleep(below(12));
    if (below(15) === 0) {
      const position = stable + 1 + below(shaken.history.length - stable);
      shaken.rewrite(position, shaken.history.slice(position));
    }
    // The queue stays short, so that most requests have started when they are overtaken.
    while (shaken.history.length - stable > 4 || (shaken.replies.has(stable + 1) && below(2) === 0))
      await stabilizeNext();
  }
  while (stable < shaken.history.length) await stabilizeNext();
  const digests = await Promise.all([shaken.digest(), calm.digest()]);
  if (digests[0] !== digests[1]) found.push({ digests });
  return found;
}

const timeout = 120_000 + 100 * REQUESTS;

test("random handlers under random interruptions end as a serial run does", { timeout }, async () => {
  expect((await differences(fixture("random.mjs"))).slice(0, 1)).toEqual([]);
});

test("and do not when the answers of a transcript are not compared", { timeout }, async () => {
  expect(await differences(fixture("trusting.mjs"), (found) => found.length > 0)).not.toEqual([]);
});
