import { demand } from "./checker.js";
import { withDetector } from "./detectors.js";
import { loggedIn } from "./disk.js";
import { FAULTS } from "./faults.js";
import { Kind, Part } from "./machine.js";
import { pickPolicy } from "./policies.js";
import { Random } from "./random.js";
import { demandTrueReadiness } from "./readiness.js";
import { CALM, World } from "./world.js";

/**
 * One seed: a group of 1 to 7 replicas under load and faults, then a healed majority that must make progress, then
 * a healed group that must converge. Throws at the first violation. `detector` is a kind from the configuration.
 */
export function simulate(seed, { detector = "backoff", log } = {}) {
  const world = new World({ seed, log, ...withDetector(detector), ...conditions(new Random(~seed)) });
  const { random, timeline } = world;
  const stormMs = random.between(300, 2200);
  for (const replica of world.replicas)
    timeline.after(random.chance(0.05) ? random.delay(800) : random.delay(5), () => replica.start());
  const upgrading = random.chance(0.1);
  if (upgrading) planUpgrade(world, stormMs);
  planLoad(world, stormMs, upgrading);
  planFaults(world, stormMs);
  world.run(stormMs);

  world.weather = { ...CALM, encodes: world.weather.encodes };
  for (const replica of world.replicas) Object.assign(replica, { crashIn: undefined, slowdown: 1 });
  for (const replica of world.replicas) if (replica.outdated) upgrade(replica);
  const majority = healableMajority(world);
  if (majority !== undefined) demandProgress(world, majority);
  demandConvergence(world);
  if (random.chance(0.08)) {
    demandTrueReadiness(world);
    demandConvergence(world);
  }
  return world;
}

/** Each seed has a character of its own, since bugs hide behind what is always the same. */
function conditions(random) {
  const some = (...values) => random.pick(values);
  const queueRequests = some(4, 16, 1000, 1000);
  return {
    size: some(1, 2, 3, 3, 3, 3, 3, 3, 4, 5, 5, random.integer(6, 7)),
    urgencyOf: pickPolicy(random),
    weather: {
      loss: some(0, 0, 0.01, 0.05, 0.2),
      duplication: some(0, 0.02, 0.2),
      reordering: some(0, 0.02, 0.15),
      latencyMs: some(0.2, 1, 5),
      syncMs: some(0.2, 2, 10),
      threadMs: some(0.05, 1),
      encodes: random.chance(0.05),
    },
    tuning: {
      heartbeatMs: 100,
      timeoutMs: some(130, 250, 250),
      timerGrainMs: some(20, 50, 50),
      checkpointBytes: some(3000, 12_000, 2 ** 30),
      retainedInstances: some(0, 3, 1000),
      rules: {
        queueRequests,
        queueBytes: 2 ** 20,
        queuePerClient: some(2, queueRequests),
        interrupt: random.chance(0.9),
      },
      guard: { promoteAfterMs: some(0, 0, 60), promoteAfterDisplacements: some(0, 0, 2) },
      executor: {
        sharesThread: random.chance(0.2),
        replyTable: { replies: some(3, 1000), bytes: 2 ** 20 },
        commitEveryMs: some(5, 100),
      },
      await: random.chance(0.1) ? "majority" : "reply",
    },
  };
}

function planUpgrade({ random, replicas, timeline }, durationMs) {
  for (const replica of replicas) {
    replica.outdated = true;
    timeline.after(random.between(0, durationMs - 1), () => upgrade(replica));
  }
}

function upgrade(replica) {
  replica.outdated = false;
  replica.crashAndReturn(10, { powerCut: false });
  replica.world.mark("upgraded");
}

/** A submission, perhaps another of the same id, and fetches of their tickets at any time. */
function submitAndFetch(world, options, untilMs) {
  const { clients, random, replicas, timeline } = world;
  const soon = (action) => {
    const delayMs = random.delay(random.pick([5, 100, 400]));
    if (timeline.now + delayMs < untilMs) timeline.after(delayMs, action);
  };
  const call = clients.write({ ...options, submit: true });
  for (let fetches = random.integer(1, 3); fetches > 0; fetches--)
    soon(() => clients.fetch(call, { via: random.pick(replicas), timeoutMs: 700 }));
  if (random.chance(0.4)) soon(() => submitAndFetch(world, { ...options, number: call.number }, untilMs));
}

/** Until a group is upgraded, nothing keeps a wrong reply from leaving. */
function planLoad(world, durationMs, upgrading) {
  const { clients, random, timeline } = world;
  const priorities = random.pick([[5], [1, 9], [1, 3, 5, 9]]);
  const workMs = random.pick([[0], [0, 2, 10], [1, 5, 80]]);
  const poison = random.pick([0, 0, 0, 0.04]);
  const flawed = upgrading ? 0 : random.pick([0, 0, 0, 0.1]);
  const flaws = [Kind.differsOnOne, random.pick([Kind.differsOnOne, Kind.differsOnAll, Kind.differsAfterRestart])];
  const submitted = random.pick([0, 0, 0.4]);
  const one = () => {
    const priority = random.pick(priorities);
    if (random.chance(0.25)) return clients.read({ via: random.pick(world.replicas), priority, timeoutMs: 500 });
    const kind = random.chance(poison)
      ? random.pick([Kind.hangs, Kind.killsExecutor, Kind.killsProcess, Kind.killsOne])
      : random.chance(flawed)
        ? random.pick(flaws)
        : Kind.ordinary;
    const options = {
      priority,
      kind,
      victim: random.pick(world.replicas).number,
      part: random.pick(Object.values(Part)),
      workMs: random.pick(workMs),
      clientId: random.pick(["", "ann", "bob"]),
      tries: kind === Kind.ordinary || kind >= Kind.differsOnOne ? random.pick([1, 3]) : 1,
      timeoutMs: random.pick([60, 500, 500]),
      patienceMs: random.chance(0.2) ? random.delay(30) : undefined,
    };
    if (random.chance(submitted)) submitAndFetch(world, options, durationMs);
    else clients.write(options);
    world.mayLoseResults ||= kind === Kind.differsAfterRestart;
  };
  // In bursts, so that requests overlap each other and the faults.
  for (let bursts = random.integer(3, 10); bursts > 0; bursts--) {
    const at = random.between(0, durationMs);
    world.burstTimes = [...(world.burstTimes ?? []), at];
    for (let calls = random.integer(1, 7); calls > 0; calls--)
      timeline.after(Math.min(at + random.delay(12), durationMs - 1), one);
  }
}

function planFaults(world, durationMs) {
  const { random, timeline } = world;
  const kinds = Object.keys(FAULTS).filter(() => random.chance(0.5));
  for (let faults = kinds.length === 0 ? 0 : random.integer(0, 10); faults > 0; faults--) {
    const at = random.chance(0.6) ? random.pick(world.burstTimes) + random.delay(15) : random.between(0, durationMs);
    timeline.after(Math.min(at, durationMs - 1), () => {
      const kind = random.pick(kinds);
      const victim = (random.chance(0.4) && world.coordinator) || random.pick(world.replicas);
      world.trace(() => `fault: ${kind} ${victim.id}`);
      FAULTS[kind](world, victim);
    });
  }
}

/** A bare majority of voters whose disks are whole, unless a change of members may still be under way. */
function healableMajority(world) {
  const { members } = world.checker;
  const settled = world.replicas.length === members.length && members.every(({ voter }) => voter);
  if (!settled || world.replicas.some(({ leaving }) => leaving)) return undefined;
  // The majority then rightly waits for the replica that may have the result.
  if (world.mayLoseResults) return undefined;
  const knowsVoters = (log) => loggedIn(log.journal.durable) > world.checker.votersChangedAt;
  const whole = world.replicas.filter(
    ({ log, forgetful }) => log.journal.durable.trusted && !forgetful && knowsVoters(log),
  );
  const needed = Math.floor(members.length / 2) + 1;
  return whole.length < needed ? undefined : world.random.shuffled(whole).slice(0, needed);
}

function heal(world, replicas) {
  world.trace(() => `healing ${replicas.map(({ id }) => id)}`);
  for (const replica of world.replicas) {
    replica.shunned = !replicas.includes(replica);
    if (replica.shunned) world.network.isolate(replica);
  }
  world.network.mendAmong(replicas);
  for (const replica of replicas) if (!replica.repairing) replica.start();
}

function demandProgress(world, replicas) {
  heal(world, replicas);
  let call: unknown;
  world.until("a healed majority answers a call", () => {
    const via = replicas.find(({ driver }) => driver?.ready);
    if (via !== undefined && (call === undefined || call.refusal)) call = world.clients.write({ via, timeoutMs: 1000 });
    return call?.reply !== undefined;
  });
  world.mark("progress with a bare majority");
}

function demandConvergence(world) {
  const { checker, clients } = world;
  heal(world, world.replicas);
  const converged = () =>
    clients.open === 0 &&
    checker.members.length > 0 &&
    checker.members.every(({ id, voter }) => {
      const replica = world.byId.get(id);
      if (replica.unborn) {
        replica.unborn = false;
        replica.start();
      }
      const { driver, state } = replica;
      return (
        voter && driver?.ready && driver.schedule.history.end === checker.gep && state.current.position === checker.gep
      );
    });
  world.until("every call ends, and every member has executed all of History", converged);
  const { hash } = checker.waived ? world.members[0].state.current : checker.model.states.at(-1);
  for (const { id, state } of world.members)
    demand(state.current.hash === hash, "uniform agreement", () => `${id} ends in another state`);
  clients.checkRefusals();
}
