import { createHmac, timingSafeEqual } from "node:crypto";
import * as consensus from "../agreement/messages.js";
import { bool, encode, list, oneOf, optional, struct, text, tryDecode, uint, union } from "../base/codec.js";
import { UserError } from "../base/errors.js";
import { readTextFile } from "../config/text-file.js";
import type { LeaderBeat } from "../detection/election.js";
import type { MonitorConfig } from "./config.js";
import type { ProcessRecord, ProcessTable } from "./domain/directory.js";
import type { Roster, SlotMessage } from "./domain/domain.js";
import type { LeaseNote } from "./domain/leases.js";
import type { Opinion, SuspectList } from "./domain/suspect-agreement.js";
import type { Alive, Request } from "./targets.js";

export type GroupMessage =
  | { readonly type: "agree"; readonly message: consensus.Message<Opinion, SuspectList> }
  | {
      readonly type: "standing";
      readonly status: consensus.Status;
      readonly echo: consensus.Echo;
      readonly agreed: SuspectList;
    };

/** Everything that agents say to each other. */
export type Message = SlotMessage | Request | Alive | GroupMessage | ({ readonly type: "leader" } & LeaderBeat);

const lease = struct<LeaseNote>({
  stamp: uint,
  echo: optional(struct({ stamp: uint, heldMs: uint })),
  expired: list(struct({ host: text, forMs: uint })),
});

const roster = struct<Roster>({ version: uint, author: text, members: list(struct({ host: text, session: uint })) });

const record = struct<ProcessRecord>({
  serial: uint,
  name: text,
  pid: uint,
  boundMs: uint,
  fenced: bool,
  state: oneOf("correct", "failed", "left"),
});

const opinion = struct<Opinion>({ suspected: list(text), alive: list(text), forgetful: optional(uint) });

const suspectList = struct<SuspectList>({
  instance: uint,
  suspects: list(text),
  readmitted: list(struct({ id: text, epoch: uint, instance: uint })),
});

export const messageCodec = union<Message>({
  slot: {
    session: optional(uint),
    leaving: bool,
    endedSession: uint,
    lease,
    roster,
    beats: list(uint),
    table: optional(struct<ProcessTable>({ version: uint, records: list(record) })),
    hasTable: uint,
  },
  rate: { periodMs: uint },
  ask: { periodMs: uint, sequence: uint, skipped: uint },
  alive: { asked: bool, periodMs: uint, sequence: uint, skipped: uint },
  leader: { sequence: uint, uptimeMs: uint },
  agree: { message: consensus.messageCodec(opinion, suspectList) },
  standing: { status: consensus.statusCodec, echo: consensus.echoCodec, agreed: suspectList },
});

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
  return tryDecode(envelopeCodec, body.subarray(1));
}
