import { createHmac, timingSafeEqual } from "node:crypto";
import { bool, DecodeError, decode, encode, struct, text, uint } from "../base/codec.js";
import { UserError } from "../base/errors.js";
import { readTextFile } from "../config/text-file.js";
import type { MonitorConfig } from "./config.js";
import { type Message, messageCodec } from "./messages.js";

export interface Envelope {
  readonly from: string;
  readonly to: string;
  /** Grows with each start of the sender. */
  readonly epoch: number;
  /** The receiver's epoch as the sender knows it, which shows that the packet is not from an earlier run. */
  readonly toEpoch: number;
  readonly counter: number;
  /** The highest counter that the sender has received directly, by UDP. */
  readonly directCounter: number;
  readonly relayed: boolean;
  readonly message: Message;
}

export const LARGEST_PACKET_BYTES = 65_507;
const VERSION = 1;
const TAG_BYTES = 32;
const SHORTEST_SECRET = 16;

const envelopeCodec = struct<Envelope>({
  from: text,
  to: text,
  epoch: uint,
  toEpoch: uint,
  counter: uint,
  directCounter: uint,
  relayed: bool,
  message: messageCodec,
});

/** Agents that differ on a setting that verdicts rest on get different keys, and so cannot mislead each other. */
export function domainKey({ secretFile, domain, agents, periodMs, leaseMs, guardMs }: MonitorConfig): Buffer {
  const secret = readTextFile(secretFile).trim();
  if (secret.length < SHORTEST_SECRET) {
    throw new UserError(`${secretFile}: use at least ${SHORTEST_SECRET} characters; try openssl rand -hex 32`);
  }
  const terms = [domain, agents.map(({ id }) => id).sort(), periodMs, leaseMs, guardMs];
  return createHmac("sha256", secret).update(JSON.stringify(terms)).digest();
}

function tagOf(key: Buffer, body: Buffer): Buffer {
  return createHmac("sha256", key).update(body).digest();
}

export function seal(key: Buffer, envelope: Envelope): Buffer {
  const body = Buffer.concat([Buffer.of(VERSION), encode(envelopeCodec, envelope)]);
  return Buffer.concat([body, tagOf(key, body)]);
}

/** Returns nothing for a packet that is damaged, of another version, or not sealed with this key. */
export function unseal(key: Buffer, packet: Buffer): Envelope | undefined {
  if (packet.length <= TAG_BYTES || packet[0] !== VERSION) return undefined;
  const body = packet.subarray(0, -TAG_BYTES);
  if (!timingSafeEqual(tagOf(key, body), packet.subarray(-TAG_BYTES))) return undefined;
  try {
    return decode(envelopeCodec, body.subarray(1));
  } catch (error) {
    if (error instanceof DecodeError) return undefined;
    throw error;
  }
}
