import crypto from "node:crypto";
import type { RandomStream } from "../../base/random-stream.js";
import { liveRun } from "../../state/run.js";
import { now } from "./clock.js";
import { type AnyFunction, replace } from "./replace.js";

type Bytes = ArrayBufferView | ArrayBufferLike;

/** Inside a request, `draw` takes over. It gets Node's own result, so the arguments have been checked. */
function seeded(
  draw: (random: RandomStream, result: unknown, parameters: unknown[]) => unknown,
  syncTwin?: AnyFunction,
) {
  return (original: AnyFunction): AnyFunction =>
    function (...parameters) {
      const random = liveRun()?.random;
      if (random === undefined) return original.apply(this, parameters);
      const callback = typeof parameters.at(-1) === "function" ? (parameters.pop() as AnyFunction) : undefined;
      const result = draw(random, (syncTwin ?? original).apply(this, parameters), parameters);
      return callback === undefined ? result : process.nextTick(callback, null, result);
    };
}

function fill(random: RandomStream, target: unknown, [, offset = 0, size]: unknown[] = []): unknown {
  const data = target as Bytes;
  const all = ArrayBuffer.isView(data) ? Buffer.from(data.buffer, data.byteOffset, data.byteLength) : Buffer.from(data);
  const unit = (Reflect.get(data, "BYTES_PER_ELEMENT") as number | undefined) ?? 1;
  const part = all.subarray(
    Number(offset) * unit,
    size === undefined ? undefined : (Number(offset) + Number(size)) * unit,
  );
  random.bytes(part.length).copy(part);
  return target;
}

function integer(random: RandomStream, _result: unknown, [first, second]: unknown[]): number {
  const [min, max] = second === undefined ? [0, Number(first)] : [Number(first), Number(second)];
  // Drawing again avoids the bias of a remainder.
  const limit = 2 ** 48 - (2 ** 48 % (max - min));
  for (;;) {
    const value = random.bytes(6).readUIntLE(0, 6);
    if (value < limit) return min + (value % (max - min));
  }
}

function uuidV7(random: RandomStream): string {
  const time = now().toString(16).padStart(12, "0");
  return `${time.slice(0, 8)}-${time.slice(8)}-7${random.uuid().slice(15)}`;
}

/** Makes this thread's random functions draw from the running request's stream. */
export function seedRandomness(): void {
  const uuid = seeded((random) => random.uuid());
  const whole = seeded((random, result) => fill(random, result));
  const webCrypto = Object.getPrototypeOf(crypto.webcrypto);
  replace(Math, "random", (original) => () => liveRun()?.random.fraction() ?? original());
  replace(crypto, "randomUUID", uuid);
  replace(crypto, "randomUUIDv7", seeded(uuidV7));
  replace(crypto, "randomBytes", whole);
  replace(crypto, "randomFill", seeded(fill, crypto.randomFillSync as AnyFunction));
  replace(crypto, "randomFillSync", seeded(fill));
  replace(crypto, "randomInt", seeded(integer));
  replace(webCrypto, "randomUUID", uuid);
  replace(webCrypto, "getRandomValues", whole);
}
