import { decode, encode } from "../../../src/base/codec.js";
import { peerMessageCodec } from "../../../src/driver/peer-message.js";

/** Loses, repeats, delays and reorders messages, and cuts links in one direction or both. */
export class Network {
  #cut = new Set();
  #lastArrival = new Map();
  /** Scenarios use it to drop chosen messages. */
  drops = undefined;

  constructor(world) {
    this.world = world;
  }

  reaches(from, to) {
    return this.#cut.size === 0 || !this.#cut.has(from.number * 64 + to.number);
  }

  cut(from, to) {
    if (from !== to) this.#cut.add(from.number * 64 + to.number);
  }

  mend(from, to) {
    if (this.#cut.delete(from.number * 64 + to.number)) from.linkUp(to.id);
  }

  isolate(replica) {
    for (const other of this.world.replicas) {
      this.cut(replica, other);
      this.cut(other, replica);
    }
  }

  mendAmong(replicas) {
    for (const from of replicas) for (const to of replicas) this.mend(from, to);
  }

  send(from, toId, message) {
    const { random, timeline, weather } = this.world;
    const to = this.world.byId.get(toId);
    if (!to?.driver || !this.reaches(from, to) || random.chance(weather.loss) || this.drops?.(from, to, message))
      return;
    const sent = weather.encodes ? decode(peerMessageCodec, encode(peerMessageCodec, message)) : message;
    // No connection outlives a process, let alone its disk. Late messages may cross any other restart.
    const { wipes } = to;
    const deliver = () => this.reaches(from, to) && to.wipes === wipes && to.receive(from, sent);

    const link = from.number * 64 + to.number;
    const at = Math.max(timeline.now + random.delay(weather.latencyMs), this.#lastArrival.get(link) ?? 0);
    this.#lastArrival.set(link, at);
    timeline.after(at - timeline.now + (random.chance(weather.reordering) ? random.delay(60) : 0), deliver);
    if (random.chance(weather.duplication)) timeline.after(random.delay(random.pick([2, 300])), deliver);
  }
}
