import {
  bool,
  bytes,
  type Codec,
  DecodeError,
  encodedOnce,
  list,
  oneOf,
  optional,
  struct,
  text,
  uint,
  union,
} from "../base/codec.js";
import {
  type Address,
  BACKGROUND_PRIORITY,
  type Batch,
  type Decision,
  type Estimate,
  type Founding,
  type MembershipChange,
  type Order,
  type ProgressReport,
  type Release,
  type Request,
  type Rules,
  type Submission,
} from "./decision.js";
import type { Entry } from "./history.js";
import type { Member } from "./membership.js";
import type { Checkpoint } from "./schedule.js";

// These bytes are in the log and on the wire: a change here needs a new version of both.

const priority: Codec<number> = {
  write: uint.write,
  read(from) {
    const value = uint.read(from);
    if (value > BACKGROUND_PRIORITY) throw new DecodeError(`${value} is not a priority`);
    return value;
  },
};

const address = { id: text, address: text, peerAddress: text };
const release = struct<Release>({ migrations: uint, methods: list(text) });
const request = {
  priority,
  rank: uint,
  timeoutMs: uint,
  clientId: text,
  promoteAfterMs: uint,
  promoteAfterDisplacements: uint,
  body: bytes,
};

const submission = union<Submission>({
  request,
  hello: { previous: uint, forgot: bool, release },
  cancel: { sequence: uint },
  crash: { serial: uint },
  membership: {
    change: union<MembershipChange>({ add: address, move: address, promote: { id: text }, remove: { id: text } }),
  },
  nothing: {},
  notice: { channel: text, data: bytes },
});

const batch = struct<Batch>({ origin: text, session: uint, first: uint, submissions: list(submission) });

const order = struct<Order>({
  time: uint,
  clock: uint,
  seed: bytes,
  rules: struct<Rules>({ queueRequests: uint, queueBytes: uint, queuePerClient: uint, interrupt: bool }),
  founding: optional(struct<Founding>({ members: list(struct<Address>(address)), lineage: text })),
  batches: list(batch),
});

export const decisionCodec: Codec<Decision> = encodedOnce(struct<Decision>({ first: order, second: uint }));

export const estimateCodec: Codec<Estimate> = struct<Estimate>({
  first: optional(batch),
  second: optional(struct<ProgressReport>({ instance: uint, ep: uint })),
});

const member = struct<Member>({
  ...address,
  seat: uint,
  voter: bool,
  forgotAt: uint,
  session: uint,
  release: optional(release),
});

const entry = struct<Entry>({
  request: struct<Request>({ type: oneOf("request"), ...request }),
  origin: text,
  session: uint,
  sequence: uint,
  serial: uint,
  time: uint,
  seed: bytes,
  admittedAt: uint,
  promoted: bool,
  displacements: uint,
  crashes: uint,
});

export const checkpointCodec: Codec<Checkpoint> = struct<Checkpoint>({
  instance: uint,
  lineage: text,
  time: uint,
  clock: uint,
  serial: uint,
  members: list(member),
  sequences: list(struct<Checkpoint["sequences"][number]>({ id: text, sequence: uint })),
  gep: uint,
  unstable: list(entry),
});
