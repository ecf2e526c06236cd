import { Site, STEP_MS } from "../../src/groups/site/site.js";
import { Catalogue } from "../../src/groups/site/stack.js";
import { changeGroup } from "../../src/groups/table.js";

/** Mulberry32. */
export function seeded(seed) {
  let state = seed;
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), 1 | state);
    mixed = (mixed + Math.imul(mixed ^ (mixed >>> 7), 61 | mixed)) ^ mixed;
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
}

/**
 * Real sites on a simulated clock, links and log. Links lose, repeat and reorder. The log is one sequence, which each
 * site reads at its own pace, and its views at another. Stacks are not checked, so that a layer can be taken away.
 */
export class World {
  now = 0;
  nodes = [];
  members = [];
  /** Counts the rare things that have happened, to prove that the seeds reach them. */
  marks = {};
  envelopes = 0;
  #agenda = [];
  #records = new Map();
  #serial = 0;

  constructor(random, { sites = 3, loss = 0, duplication = 0, delayMs = 5, layers = {} } = {}) {
    Object.assign(this, { random, loss, duplication, delayMs });
    for (let index = 0; index < sites; index++) this.nodes.push(this.#node(index, layers));
  }

  below(limit) {
    return Math.floor(this.random() * limit);
  }

  mark(name) {
    this.marks[name] = (this.marks[name] ?? 0) + 1;
  }

  after(delayMs, action) {
    const at = this.now + delayMs;
    this.#agenda[at] ??= [];
    this.#agenda[at].push(action);
  }

  run(durationMs, done = () => false) {
    for (const end = this.now + durationMs; this.now < end; this.now++) {
      for (const action of this.#agenda[this.now] ?? []) action();
      this.#agenda[this.now] = undefined;
      if (this.now % 100 === 0 && done()) return;
    }
  }

  create(group, stack) {
    this.#decide({ type: "create", group, stack, owner: "" });
  }

  /** `member.events` is all that it has received; `onEvent` hears of each. */
  join(node, group, name, onEvent = () => {}) {
    const member = { node, group, name, events: [], behind: false, ended: false, error: undefined };
    member.deliver = (event) => {
      member.events.push(event);
      onEvent(event);
    };
    member.end = (error) => Object.assign(member, { ended: true, error });
    member.local = node.site.attach(group, name, member);
    member.send = (data, done = () => {}) => {
      member.local.send([Buffer.from(data)], done);
      this.wake(node);
    };
    this.members.push(member);
    node.host.propose({ type: "join", group, name, site: node.site.id, key: member.local.key });
    return member;
  }

  seatsOf(group) {
    return this.#records.get(group).members;
  }

  wake(node) {
    if (node.woken) return;
    node.woken = true;
    this.after(0, () => {
      node.woken = false;
      if (!node.dead) node.site.step(this.now);
    });
  }

  #node(index, custom) {
    const catalogue = new Catalogue(index, custom);
    const node = { dead: false, dying: false, suspectedUntil: 0, submitAt: 0, viewAt: 0, noticeAt: 0 };
    const proposed = new Set();
    const layer = (name) => catalogue.resolve(name === "reliable" ? [name] : ["reliable", name]).at(-1);
    node.host = {
      layers: (stack) => stack.map(layer),
      send: (to, envelope) => this.#send(node, this.nodes[Number(to)], envelope),
      order: (envelope) =>
        this.#submit(node, envelope, () => this.#spread("noticeAt", (site) => site.ordered(envelope))),
      propose: (change) => {
        const key = `${change.type} ${change.group} ${change.site} ${change.key}`;
        if (proposed.has(key)) return;
        proposed.add(key);
        this.#submit(node, undefined, () => {
          this.#decide(change);
          this.after(50, () => proposed.delete(key));
        });
      },
      isDown: (site) => {
        const other = this.nodes[Number(site)];
        return other.dead ? this.now >= other.noticedAt : this.now < other.suspectedUntil;
      },
    };
    node.site = new Site(String(index), node.host);
    const tick = () => {
      this.wake(node);
      if (!node.dead) this.after(STEP_MS, tick);
    };
    this.after(index, tick);
    return node;
  }

  /** A dying site ends with the first message that leaves it, which so reaches one site at most. */
  #diesSending(node, envelope) {
    if (!node.dying || !envelope?.packets.some(({ from }) => from !== "")) return;
    Object.assign(node, { dead: true, noticedAt: this.now + this.below(200) });
    this.mark("died in mid-send");
  }

  #send(from, to, envelope) {
    if (from.dead) return;
    this.envelopes++;
    this.#diesSending(from, envelope);
    if (envelope.packets.some(({ site }) => site !== envelope.from)) this.mark("sent again by another holder");
    if (this.random() < this.loss) return;
    do {
      const delayMs = this.below(this.random() < 0.1 ? 10 * this.delayMs : this.delayMs);
      this.#input(to, 1 + delayMs, (site) => site.received(envelope));
    } while (this.random() < this.duplication);
  }

  /** What a site submits keeps its order, and a crash cuts off the end of it. */
  #submit(node, envelope, decide) {
    if (node.dead) return;
    this.#diesSending(node, envelope);
    node.submitAt = Math.max(node.submitAt, this.now + 1 + this.below(2 * this.delayMs));
    this.after(node.submitAt - this.now, () => {
      node.cutOff ||= node.dead && this.random() < 0.5;
      if (!node.cutOff) decide();
    });
  }

  #decide(change) {
    const record = changeGroup(this.#records.get(change.group), change);
    if ("code" in record) return;
    this.#records.set(change.group, record);
    const view = { ...record, serial: ++this.#serial };
    this.#spread("viewAt", (site) => site.decided(view));
  }

  #spread(pace, action) {
    for (const node of this.nodes) {
      node[pace] = Math.max(node[pace], this.now + 1 + this.below(3 * this.delayMs));
      this.#input(node, node[pace] - this.now, action);
    }
  }

  #input(node, delayMs, action) {
    this.after(delayMs, () => {
      if (node.dead) return;
      action(node.site);
      this.wake(node);
    });
  }
}
