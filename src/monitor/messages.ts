import * as consensus from "../agreement/messages.js";
import { bool, list, oneOf, optional, struct, text, uint, union } from "../base/codec.js";
import type { LeaderBeat } from "../detection/election.js";
import type { ProcessRecord, ProcessTable } from "./domain/directory.js";
import type { Roster, SlotMessage } from "./domain/domain.js";
import type { LeaseNote } from "./domain/leases.js";
import type { Opinion, SuspectList } from "./domain/suspect-agreement.js";
import type { Alive, Request } from "./targets/target.js";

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
