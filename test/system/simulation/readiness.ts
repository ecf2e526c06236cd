import { demand } from "./checker.js";

/** Longer than a replica may lag and still be called ready. */
const LONG_MS = 2600;

const isReady = ({ driver }) => driver?.ready === true;

function answered(world, via, options) {
  let call: unknown;
  world.until("a call is answered", () => {
    if (call === undefined || call.refusal) call = world.clients.write({ via, ...options });
    return call.reply !== undefined;
  });
  return call.reply.position;
}

/** Runs for a while, and demands `condition` after every step. */
function throughout(world, durationMs, what, condition) {
  demand(!world.timeline.run(durationMs, () => !condition()), "true readiness", () => `${what}\n${world.describe()}`);
}

/** Each begins with a calm group whose members are all ready. */
export const TRIALS = {
  "a stuck executor"(world, victim, other) {
    victim.stuckUntil = Number.MAX_SAFE_INTEGER;
    answered(world, other);
    world.run(LONG_MS + 400);
    throughout(world, 200, `${victim.id} is stuck, and ready or coordinates`, () => {
      return !isReady(victim) && isReady(other) && other.driver.consensus.coordinator !== victim.id;
    });
    victim.stuckUntil = 0;
  },

  "a pause"(world, victim, other) {
    // Two cannot do without either.
    if (world.members.length < 3) return;
    victim.pausedUntil = world.timeline.now + LONG_MS;
    const position = answered(world, other, { workMs: 500 });
    world.run(victim.pausedUntil - world.timeline.now - 1);
    throughout(world, 700, `${victim.id} is ready before it has caught up`, () => {
      return !isReady(victim) || victim.driver.scheduler.lep >= position;
    });
  },

  "a long request"(world) {
    const [via] = world.members;
    const { round } = via.driver.consensus;
    world.clients.write({ via, workMs: LONG_MS });
    for (const replica of world.members) replica.restartExecutor(50);
    throughout(world, LONG_MS + 200, "a request that is long for all has cost one its readiness", () => {
      return world.members.every(isReady) && via.driver.consensus.round === round;
    });
  },

  "a fault that all share"(world) {
    const [via] = world.members;
    const { gep } = world.checker;
    world.clients.write({ via, workMs: 5 });
    world.until("it is stable", () => world.checker.gep > gep);
    for (const replica of world.members) replica.stuckUntil = Number.MAX_SAFE_INTEGER;
    world.run(LONG_MS + 400);
    const { coordinator } = world;
    const isHonest = (replica) => !isReady(replica) || replica.state.current.position > gep;
    throughout(world, 500, "a fault that all share has left the group without a coordinator, or ready", () => {
      return coordinator !== undefined && world.coordinator === coordinator && world.members.every(isHonest);
    });
    for (const replica of world.members) replica.stuckUntil = 0;
  },
};

export function demandTrueReadiness(world) {
  // What the storm left behind, such as a suspicion, a pause or a change of members, must be over.
  world.run(1000);
  const { members, random } = world;
  if (members.length < (world.tuning.await === "majority" ? 3 : 2)) return;
  world.until("all are ready", () => members.every(isReady));
  const name = random.pick(Object.keys(TRIALS));
  const victim = (random.chance(0.5) && members.find((member) => member === world.coordinator)) || random.pick(members);
  TRIALS[name](world, victim, random.pick(members.filter((member) => member !== victim)));
  world.mark(`readiness: ${name}`);
}
