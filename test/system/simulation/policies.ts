import {
  byClient,
  byMethod,
  combine,
  declaredBy,
  earliestDeadlineFirst,
  fifo,
} from "../../../src/priorities/policies/transform.js";
import { byVisit, mergeVisits } from "../../../src/priorities/policies/visits.js";

const IDLE_MS = 1000;
const declared = () => declaredBy(["", "ann", "bob"]);

function visits() {
  const known = new Map();
  const book = {
    get: (id) => known.get(id),
    note: (id, visit) => known.set(id, mergeVisits(known.get(id), visit, IDLE_MS)),
  };
  return byVisit(
    { highMs: 50, mediumMs: 200, idleMs: IDLE_MS, buying: ["Work/At1"], high: 1, medium: 5, low: 9 },
    book,
  );
}

const POLICIES = {
  declared: () => [declared()],
  clients: () => [byClient((clientId) => ({ ann: 1, bob: 9 })[clientId])],
  methods: () => [byMethod({ "Work/At1": 2, "Work/At9": 8 })],
  fifo: () => [declared(), fifo(5)],
  deadlines: () => [earliestDeadlineFirst()],
  visits: () => [visits()],
  combined: () => [visits(), declaredBy(["ann"]), earliestDeadlineFirst()],
};

/** One of the real policies, as the function that stamps a simulated call at its entry replica. */
export function pickPolicy(random) {
  const name = random.chance(0.4) ? "declared" : random.pick(Object.keys(POLICIES));
  const stamp = combine(POLICIES[name](), 5, (error) => {
    throw error;
  });
  return ({ priority, clientId = "", timeoutMs }, via) => {
    via.world.mark(`policy: ${name}`);
    const header = (key) => (key === "eropsar-priority" ? String(priority) : undefined);
    return stamp({ method: `/Work/At${priority}`, clientId, timeoutMs, header, now: via.driver.host.wallTime() });
  };
}
