import { Driver } from "../../../src/driver/driver.js";
import { Executor } from "../../../src/execution/executor/executor.js";
import { PROTOCOL_2 } from "../../../src/scheduling/decision.js";
import { EMPTY_STATE, Journal, SimulatedLog } from "./disk.js";
import { Kind, SimulatedMachine } from "./machine.js";

/** After this many deaths on one stable request, the host looks for a snapshot from past it. */
const DEATHS_ON_ONE_REQUEST = 3;

/** The real driver and executor on a simulated process, with two threads, a disk and a clock. */
export class Replica {
  driver = undefined;
  executor = undefined;
  state = new Journal(EMPTY_STATE);
  /** Counts starts and stops, so that nothing planned by an earlier run happens. */
  life = 0;
  pausedUntil = 0;
  diskStalledUntil = 0;
  wallOffsetMs = 0;
  slowdown = 1;
  /** Until then its executor does nothing at all. */
  stuckUntil = 0;
  /** It says hello as the first release does. */
  outdated = false;
  executorsStarted = 0;
  /** To the executor of the moment. */
  #send: unknown;
  #deaths = { serial: 0, count: 0 };
  /** It crashes at the crash point after this many more. */
  crashIn = undefined;
  removed = false;
  wipes = 0;
  /** The number of each call that it has begun to run, in order. */
  performed = [];
  repairing = false;
  /** Commands on their way to the executor. */
  commandsInFlight = 0;
  woken = false;
  #timerAt = Number.POSITIVE_INFINITY;

  constructor(world, id, configured, mayFound) {
    Object.assign(this, { world, id, configured, mayFound, number: world.replicas.length });
    const io = { point: (name) => this.point(name), sync: (done) => this.#whenDiskIsDone(done) };
    this.log = new SimulatedLog(world.tuning.retainedInstances, io);
  }

  start() {
    if (this.driver || this.removed || this.unborn) return;
    const { world } = this;
    this.life++;
    this.repairing = false;
    this.woken = false;
    this.#timerAt = Number.POSITIVE_INFINITY;
    // Opening the log syncs it.
    this.log.journal.reset(this.log.journal.current);
    const { checkpoint, decided, accepted } = this.log.load();
    const { position } = this.state.current;
    if (position < (checkpoint?.gep ?? 0) || (position > 0 && decided === 0 && !accepted)) {
      world.checker.unusableState(this);
      return this.#fetchSnapshot(true);
    }
    const settings = {
      ...world.tuning,
      self: addressOf(this.id),
      configured: this.configured.map(addressOf),
      mayFound: this.mayFound,
      genesis: "",
      release: { migrations: 0, methods: this.outdated ? [] : [PROTOCOL_2] },
    };
    const detector = world.newDetector(this);
    this.driver = new Driver({ settings, detector, log: this.log, executor: this.#newExecutor(), host: this.#host() });
    world.checker.started(this);
    for (const other of world.replicas) if (other !== this) other.linkUp(this.id);
  }

  /** Ends the process. Its callers see their connections break. */
  crash({ powerCut = true, noticed = true } = {}) {
    const { world } = this;
    this.life++;
    this.driver = undefined;
    this.executor = undefined;
    this.repairing = false;
    this.crashIn = undefined;
    this.pausedUntil = 0;
    if (powerCut) for (const journal of [this.log.journal, this.state]) journal.cutPower(world.random);
    world.clients.connectionsBroke(this);
    for (const other of noticed ? world.replicas : []) {
      if (world.network.reaches(this, other)) other.later(1, () => other.driver?.disconnected(this.id));
    }
  }

  crashAndReturn(downMs, options) {
    this.crash(options);
    this.later(downMs, () => this.start());
  }

  /** Returns whether the replica is still alive. */
  point(name) {
    if (this.crashIn !== undefined && this.driver && this.crashIn-- === 0) {
      this.world.mark(`crash ${name}`);
      this.crashAndReturn(this.world.random.delay(100));
    }
    return this.driver !== undefined;
  }

  /** In this run of the process, and not while it is paused. */
  later(delayMs, action) {
    const { life, world } = this;
    const attempt = () => {
      if (this.life !== life) return;
      if (this.#pausedMs > 0) return world.timeline.after(this.#pausedMs, attempt);
      action();
      if (this.driver) world.checker.afterStep(this);
    };
    world.timeline.after(delayMs, attempt);
  }

  receive(from, message) {
    if (this.#pausedMs > 0) return this.later(0, () => this.receive(from, message));
    if (this.driver === undefined) return;
    this.world.checker.delivering(from, this, message);
    this.driver.receive(from.id, [message]);
  }

  linkUp(peer) {
    if (this.driver) this.later(2, () => this.driver?.connected(peer));
  }

  get #pausedMs() {
    return Math.floor(this.pausedUntil - this.world.timeline.now);
  }

  #whenDiskIsDone(done) {
    const { random, timeline, weather } = this.world;
    this.later(Math.max(0, this.diskStalledUntil - timeline.now) + random.delay(weather.syncMs), done);
  }

  #step() {
    const { timeline, tuning } = this.world;
    this.woken = false;
    // Timers may be late, and late ones make a seed cheap.
    const delayMs = Math.max(this.driver.step(), tuning.timerGrainMs);
    const at = timeline.now + delayMs;
    if (this.driver === undefined || at >= this.#timerAt) return;
    this.#timerAt = at;
    this.later(delayMs, () => {
      if (this.#timerAt !== at) return;
      this.#timerAt = Number.POSITIVE_INFINITY;
      if (this.pausedUntil === 0) return this.#step();
      this.pausedUntil = 0;
      this.#wake();
    });
  }

  #wake() {
    if (this.woken) return;
    this.woken = true;
    this.later(0.02, () => this.#step());
  }

  #host() {
    const { life, world } = this;
    const alive = () => this.life === life;
    return {
      now: () => world.timeline.now,
      wallTime: () => Math.floor(1_700_000_000_000 + world.timeline.now + this.wallOffsetMs),
      randomBytes: (count) => world.checker.drawn(this, world.random.bytes(count)),
      send: (to, message) => {
        if (!alive() || (!["heartbeat", "extension"].includes(message.type) && !this.point("before a send"))) return;
        world.checker.sending(this, message);
        world.network.send(this, to, message);
      },
      wake: () => alive() && this.#wake(),
      syncState: (done) => {
        const synced = this.state.beginSync();
        this.#whenDiskIsDone(() => {
          synced();
          done();
        });
      },
      observe: (event) => {
        if (!alive()) return;
        world.checker.observe(this, event);
        if (event.type === "halted") this.#halted(event.halt);
      },
    };
  }

  #halted({ reason, difference }) {
    this.world.mark(`halted: ${reason}`);
    this.crash({ powerCut: false });
    if (reason === "removed" || reason === "notMember") this.removed = true;
    else if (reason === "behind") this.#fetchSnapshot(false);
    else if (reason === "diverged") this.#fetchSnapshot(false, difference.position);
    else this.later(5, () => this.start());
  }

  #fetchSnapshot(required, past = 0) {
    const { network, random, replicas } = this.world;
    this.repairing = true;
    const donors = replicas.filter((r) => r.driver && r.log.journal.current.checkpoint && network.reaches(r, this));
    const donor = random.pick(donors);
    const [state, log] = [donor?.state.current, donor?.log.journal.current];
    this.later(10 + random.delay(30), () => {
      const own = this.log.load();
      if (donor === undefined || state.position < Math.max(past, own.checkpoint?.gep ?? 0)) {
        return required ? this.#fetchSnapshot(true) : this.start();
      }
      this.world.mark("snapshot installed");
      this.state.reset(state);
      if (log.checkpoint.instance > own.decided) this.log.install(log.checkpoint, log.round);
      this.start();
    });
  }

  /** The executor on its own thread: commands and reports arrive late, but in order. */
  #newExecutor() {
    const { world } = this;
    const { checker, random, timeline } = world;
    const channels = { commands: [], reports: [] };
    const whileCurrent = (delayMs, action) =>
      this.later(delayMs, () => {
        if (this.executor !== executor) return;
        // It looks again now and then, since a test may set it free.
        if (this.stuckUntil > timeline.now) whileCurrent(Math.min(this.stuckUntil - timeline.now + 1, 500), action);
        else action();
      });
    const pass = (direction, action) => {
      channels[direction].push(action);
      whileCurrent(random.delay(world.weather.threadMs), () => channels[direction].shift()());
    };
    const generation = this.executorsStarted++;
    const flawOf = ({ kind, victim }) => {
      if (kind === Kind.differsOnOne) return victim === this.number ? 1 : 0;
      return kind === Kind.differsOnAll ? this.number + 1 : kind === Kind.differsAfterRestart ? generation : 0;
    };
    const perform = ({ number, workMs, kind, victim }, job, done) => {
      if (this.executor !== executor) return;
      this.performed.push(number);
      checker.running(this, job);
      const { position } = executor.running;
      // Once those that got past it have all been removed, only an operator's `recover` helps, which is not simulated.
      const isHopeless = checker.members.length === 1 && executor.running.position <= checker.gep;
      const kills = kind === Kind.killsExecutor || (kind === Kind.killsOne && victim === this.number && !isHopeless);
      if (kills) whileCurrent(1, () => this.#replaceExecutor(job.serial, position));
      else if (kind === Kind.killsProcess) whileCurrent(1, () => this.crashAndReturn(50, { powerCut: false }));
      else if (kind !== Kind.hangs) workMs === 0 ? done() : whileCurrent(workMs * this.slowdown, done);
    };
    let resumes = 0;
    let reports = [];
    const host = {
      now: () => timeline.now,
      report: (report) => {
        if (this.executor !== executor) return;
        checker.reported(this, report, machine.flaw);
        if (reports.push(report) > 1) return;
        pass("reports", () => {
          const batch = reports;
          reports = [];
          this.driver.executorReported(batch);
        });
      },
      resumeIn: (delayMs) => {
        const resume = ++resumes;
        whileCurrent(delayMs, () => resume === resumes && executor.resume());
      },
      failed: (error) => {
        throw error;
      },
    };
    const machine = new SimulatedMachine(this.state, {
      perform,
      flawOf,
      point: (name) => this.executor === executor && this.point(name),
    });
    const executor = new Executor(machine, host, world.tuning.executor);
    this.executor = executor;
    this.commandsInFlight = 0;
    checker.executorStarted(this);
    const send = (commands) => {
      if (this.executor !== executor) return;
      this.commandsInFlight++;
      checker.commanded(this, commands);
      pass("commands", () => {
        this.commandsInFlight--;
        executor.handle(commands);
      });
    };
    this.#send = send;
    return { position: executor.committed, send: (commands) => this.#send(commands) };
  }

  /** A new executor starts from the last commit, and the driver hears of it a moment later. Nothing has crashed. */
  restartExecutor(delayMs) {
    if (this.executor === undefined) return;
    this.executor = undefined;
    this.later(delayMs, () => {
      const { position } = this.#newExecutor();
      this.driver.executorReported([{ type: "restarted", position, serial: undefined, inDatabase: false }]);
    });
  }

  #replaceExecutor(serial, position) {
    this.#deaths = { serial, count: serial === this.#deaths.serial ? this.#deaths.count + 1 : 1 };
    if (this.#deaths.count % DEATHS_ON_ONE_REQUEST === 0 && position <= this.driver.schedule.history.gep) {
      this.world.mark("a stable request kills one replica");
      this.crash({ powerCut: false });
      return this.#fetchSnapshot(false, position);
    }
    this.world.mark("executor replaced");
    this.executor = undefined;
    this.driver.feed.detach(serial);
    // Once the spare is used up, a new one takes long enough for the group to decide something meanwhile.
    const isStable = position <= this.driver.schedule.history.gep;
    this.later(isStable && this.#deaths.count > 1 ? 600 : 20, () => this.driver.feed.attach(this.#newExecutor()));
  }
}

export function addressOf(id) {
  return { id, address: `${id}:1`, peerAddress: `${id}:2` };
}
