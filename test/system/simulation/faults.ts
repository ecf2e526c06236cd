import { EMPTY_STATE, loggedIn } from "./disk.js";
import { addressOf } from "./replica.js";

const MAX_VOTERS = 7;

/** Each takes the world and a victim. Those that would break an assumption of the design do nothing. */
export const FAULTS = {
  crash({ random }, victim) {
    victim.crashAndReturn(random.delay(300), { powerCut: random.chance(0.8), noticed: random.chance(0.7) });
  },

  crashAtPoint({ random }, victim) {
    victim.crashIn = random.integer(0, 25);
  },

  powerCut({ random, replicas }) {
    for (const replica of replicas) replica.crashAndReturn(random.delay(150), { noticed: false });
  },

  pause({ random, timeline }, victim) {
    victim.pausedUntil = timeline.now + random.delay(400);
  },

  isolate({ network, random, replicas, timeline }, victim) {
    network.isolate(victim);
    timeline.after(random.delay(600), () => network.mendAmong(replicas.filter((replica) => !replica.shunned)));
  },

  split({ network, random, replicas }) {
    const side = replicas.filter(() => random.chance(0.5));
    for (const from of replicas)
      for (const to of replicas) if (side.includes(from) !== side.includes(to)) network.cut(from, to);
  },

  cutOneWay({ network, random, replicas }, victim) {
    const outward = random.chance(0.5);
    for (const other of replicas)
      if (random.chance(0.7)) outward ? network.cut(victim, other) : network.cut(other, victim);
  },

  mend({ network, replicas }) {
    network.mendAmong(replicas);
  },

  stallDisk({ random, timeline }, victim) {
    victim.diskStalledUntil = timeline.now + random.delay(700);
  },

  jumpClock({ random }, victim) {
    victim.wallOffsetMs = random.pick([-3_600_000, -500, 500, 86_400_000]);
  },

  slowDown({ random }, victim) {
    victim.slowdown = random.pick([1, 3, 20]);
  },

  stickExecutor({ random, timeline }, victim) {
    victim.stuckUntil = timeline.now + random.delay(700);
  },

  restartExecutor({ random }, victim) {
    victim.restartExecutor(random.delay(10));
  },

  retire({ random }, victim) {
    victim.driver?.consensus.retire();
    victim.later(random.delay(50), () => victim.crashAndReturn(random.delay(100), { powerCut: false }));
  },

  /** One disk at a time is lost, in a group that can do without it. */
  wipe(world, victim) {
    if (votersToStay(world) < 3 || !world.replicas.every(isWhole) || !world.members.includes(victim)) return;
    world.hasWiped = true;
    victim.crashAndReturn(world.random.delay(100));
    victim.log.wipe();
    victim.wipes++;
    victim.state.reset(EMPTY_STATE);
    Object.assign(victim, { forgetful: true, tampered: true, configured: world.members.map(({ id }) => id) });
    world.mark("disk wiped");
  },

  addMember(world, via) {
    if (!via.driver?.session.open || world.replicas.length >= MAX_VOTERS) return;
    const id = `n${world.replicas.length}`;
    const newcomer = world.addReplica(id, [...world.members.map((member) => member.id), id], false);
    // It is started once it is a member, as an operator would.
    newcomer.unborn = true;
    via.driver.membership.change({ type: "add", ...addressOf(id) }, () => {
      newcomer.unborn = false;
      newcomer.start();
      world.mark("member added");
    });
  },

  /** As the command does, it leaves alone a group that has a member in recovery. */
  removeMember(world, via) {
    const leaver = world.random.pick(world.members);
    if (!via.driver?.session.open || votersToStay(world) <= (world.hasWiped ? 3 : 1)) return;
    if (!world.members.every(isWhole)) return;
    leaver.leaving = true;
    via.driver.membership.change(
      { type: "remove", id: leaver.id },
      (refusal) => refusal ?? world.mark("member removed"),
    );
  },
};

function isWhole({ log, forgetful }) {
  return log.journal.durable.trusted && loggedIn(log.journal.durable) > 0 && !forgetful;
}

function votersToStay({ checker, byId }) {
  return checker.members.filter(({ id, voter }) => voter && !byId.get(id).leaving).length;
}
