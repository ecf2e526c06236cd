import { randomBytes } from "node:crypto";
import { repeat } from "../driver.js";

const FILLING = randomBytes(256);
const READ_BACK = 200;

export const keyOf = (index) => Buffer.from(`key-${String(index).padStart(8, "0")}`, "latin1");

export function stamped(stamp) {
  const value = Buffer.from(FILLING);
  value.writeUInt32BE(stamp);
  return value;
}

/** Reads a key, and fails unless it holds the value with this stamp. */
export function expectStamp(client, index, stamp, done) {
  client.Range({ key: keyOf(index) }, (error, reply) => {
    const value = reply?.kvs[0]?.value;
    const right = value?.length === FILLING.length && (stamp === undefined || value.readUInt32BE() === stamp);
    done(error ?? (right ? undefined : new Error(`${keyOf(index)} does not hold what was last put there`)));
  });
}

/** 256-byte puts and reads of random keys. Each caller has keys of its own, so every read has one right answer. */
export class Keys {
  /** The stamp of each key's last put, or undefined if that failed. */
  stamps = [];
  #lastStamp = 0;

  /** Writes new keys until there are this many. */
  growTo(count, client) {
    let next = this.stamps.length;
    const send = (_caller, _callers, done) => this.#put(client, next++, done);
    return repeat("filling", send, 256, count - next);
  }

  /** `metadata` gives that of each put. */
  mix(client, { readShare = 0, metadata = undefined } = {}) {
    return (caller, callers, done) => {
      const index = caller + callers * Math.floor(Math.random() * Math.ceil((this.stamps.length - caller) / callers));
      if (Math.random() < readShare) return expectStamp(client, index, this.stamps[index], done);
      return this.#put(client, index, done, metadata?.());
    };
  }

  readBack(client) {
    return repeat("reading back", this.mix(client, { readShare: 1 }), 16, READ_BACK);
  }

  #put(client, index, done, metadata = undefined) {
    const stamp = ++this.#lastStamp;
    const request = { key: keyOf(index), value: stamped(stamp) };
    const note = (error) => {
      this.stamps[index] = error ? undefined : stamp;
      done(error);
    };
    return metadata ? client.Put(request, metadata, note) : client.Put(request, note);
  }
}

export const KEY_COUNT = 10_000;

export async function filledKeys(client) {
  const keys = new Keys();
  await keys.growTo(KEY_COUNT, client);
  return keys;
}
