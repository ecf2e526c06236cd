import { expect, test } from "vitest";
import { DETECTOR_KINDS } from "../../src/config/detector.js";
import { withDetector } from "../system/simulation/detectors.js";
import { simulate } from "../system/simulation/simulate.js";
import { readyWorld } from "../system/simulation/world.js";

const SEEDS_EACH = 2;

test.each(DETECTOR_KINDS)(
  "with %s, a simulated cluster survives its faults and replaces a frozen coordinator",
  (kind) => {
    const first = 1 + DETECTOR_KINDS.indexOf(kind) * SEEDS_EACH;
    for (let seed = first; seed < first + SEEDS_EACH; seed++) simulate(seed, { detector: kind });

    const world = readyWorld(withDetector(kind));
    const frozen = world.coordinator;
    const others = world.replicas.filter((replica) => replica !== frozen);
    frozen.pausedUntil = world.timeline.now + 60_000;
    world.run(300);
    expect(others.filter(({ id, driver }) => driver.consensus.coordinator === id)).toHaveLength(1);
  },
);

/** Five replicas, of which one restarts again and again. The coordinator crashes each time that it is back. */
function leadsOfRestarting(kind, restartingId) {
  const world = readyWorld({ size: 5, ...withDetector(kind) });
  const restarting = world.byId.get(restartingId);
  let leads = 0;
  for (let restart = 0; restart < 8; restart++) {
    world.run(1000);
    restarting.crashAndReturn(50);
    world.until("it is back", () => restarting.driver?.ready && world.coordinator);
    world.run(150);
    const coordinator = world.coordinator;
    world.run(150);
    expect(world.coordinator.id).toBe(coordinator.id);
    coordinator.crashAndReturn(500);
    world.until("there is a new coordinator", () => world.coordinator);
    world.run(200);
    if (world.coordinator === restarting) leads++;
  }
  return leads;
}

test.each([..."ace"])("with NFD-L, replica %s keeps restarting and never takes the lead from a steady one", (id) => {
  expect(leadsOfRestarting("nfd-l", id)).toBe(0);
  expect(leadsOfRestarting("nfd-e", id)).toBeGreaterThan(0);
});
