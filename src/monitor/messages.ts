import { bool, list, oneOf, optional, struct, text, uint, union } from "../base/codec.js";
import type { ProcessRecord, ProcessTable } from "../detection/directory.js";
import type { Roster, SlotMessage } from "../detection/domain.js";
import type { LeaderBeat } from "../detection/election.js";
import type { LeaseNote } from "../detection/leases.js";
import type { Alive, Request } from "../detection/target.js";

/** Everything that agents say to each other. */
export type Message = SlotMessage | Request | Alive | ({ readonly type: "leader" } & LeaderBeat);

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
});
