import fc from "fast-check";
import { describe, expect, test } from "vitest";
import {
  bool,
  bytes,
  DecodeError,
  decode,
  encode,
  encodedOnce,
  list,
  oneOf,
  optional,
  struct,
  text,
  uint,
  union,
} from "../../src/base/codec.js";
import { peerMessageCodec } from "../../src/driver/peer-message.js";
import { checkpointCodec, decisionCodec } from "../../src/scheduling/codecs.js";
import { snapshotFrameCodec, snapshotRequestCodec } from "../../src/transport/snapshot-stream.js";
import * as any from "./arbitraries.js";

const tree = struct({
  flags: list(optional(bool)),
  kind: oneOf("left", "right"),
  leaves: list(encodedOnce(union({ word: { word: text }, blob: { data: bytes, size: uint }, none: {} }))),
});
const anyTree = any.record({
  flags: fc.array(any.maybe(fc.boolean())),
  kind: fc.constantFrom("left", "right"),
  leaves: fc.array(any.variants({ word: { word: any.text }, blob: { data: any.bytes, size: any.uint }, none: {} })),
});

/** The value, or undefined for a DecodeError. Any other error fails the test. */
function tryDecode(codec, data) {
  try {
    return { value: decode(codec, data) };
  } catch (error) {
    if (error instanceof DecodeError) return undefined;
    throw error;
  }
}

describe.each([
  ["a number", uint, any.uint],
  ["text", text, any.text],
  ["every combinator", tree, anyTree],
  ["a peer message", peerMessageCodec, any.peerMessage],
  ["a decision of the log", decisionCodec, any.decision],
  ["a checkpoint", checkpointCodec, any.checkpoint],
  ["a snapshot request", snapshotRequestCodec, any.snapshotRequest],
  ["a snapshot frame", snapshotFrameCodec, any.snapshotFrame],
])("%s", (_name, codec, arbitrary) => {
  test("comes back as it was, and never when it is cut short or followed by more", () => {
    const property = fc.property(arbitrary, fc.nat(), (value, cut) => {
      const data = encode(codec, value);
      expect(decode(codec, data)).toEqual(value);
      expect(tryDecode(codec, data.subarray(0, cut % data.length))).toBeUndefined();
      expect(tryDecode(codec, Buffer.concat([data, Buffer.of(0)]))).toBeUndefined();
    });
    fc.assert(property, { numRuns: 150 });
  });

  test("from damaged or random bytes is a DecodeError, or a value that can be encoded", () => {
    const damaged = any.damaged(arbitrary.map((value) => encode(codec, value)));
    const property = fc.property(fc.oneof(any.bytes, damaged), (data) => {
      const decoded = tryDecode(codec, data);
      if (decoded) expect(decode(codec, encode(codec, decoded.value))).toEqual(decoded.value);
    });
    fc.assert(property, { numRuns: 400 });
  });
});

test("a length that promises more than there is allocates nothing", () => {
  const huge = encode(uint, Number.MAX_SAFE_INTEGER);
  for (const codec of [bytes, text, list(struct({}))]) expect(() => decode(codec, huge)).toThrow(DecodeError);
  expect(() => decode(uint, Buffer.alloc(9, 0xff))).toThrow("too large");
});

test("a value larger than the writer's buffer survives its growth", () => {
  const values = [Buffer.alloc(70_000, 1), Buffer.alloc(3, 2), Buffer.alloc(2_000_000, 3)];
  expect(Buffer.concat(decode(list(bytes), encode(list(bytes), values))).equals(Buffer.concat(values))).toBe(true);
});
