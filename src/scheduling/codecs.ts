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
  type Verdict,
} from "./decision.js";
import type { Entry } from "./history.js";
import type { Member } from "./membership.js";
import type { Checkpoint } from "./schedule.js";

// These bytes are in the log and on the wire. What protocol 1 can say must stay as protocol 1 said it.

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
  fence: { keys: list(uint) },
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

const results = list(uint);
const verdict = struct<Verdict>({ gep: uint, results, disputed: bool });

/** It ends a decision, whose length is known, so a bare GEP is one with nothing after it. */
const verdictOrGep: Codec<Verdict | number> = {
  write: (out, value) => (typeof value === "number" ? uint.write(out, value) : verdict.write(out, value)),
  read(from) {
    const gep = uint.read(from);
    return from.offset === from.buffer.length ? gep : { gep, results: results.read(from), disputed: bool.read(from) };
  },
};

export const decisionCodec: Codec<Decision> = encodedOnce(struct<Decision>({ first: order, second: verdictOrGep }));

const reportKind = oneOf("none", "progress", "results");
const report: Codec<ProgressReport | undefined> = {
  write(out, value) {
    reportKind.write(out, value === undefined ? "none" : value.results === undefined ? "progress" : "results");
    if (value === undefined) return;
    uint.write(out, value.instance);
    uint.write(out, value.ep);
    if (value.results !== undefined) results.write(out, value.results);
  },
  read(from) {
    const kind = reportKind.read(from);
    if (kind === "none") return undefined;
    const progress = { instance: uint.read(from), ep: uint.read(from) };
    return kind === "progress" ? progress : { ...progress, results: results.read(from) };
  },
};

export const estimateCodec: Codec<Estimate> = struct<Estimate>({ first: optional(batch), second: report });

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
