import fc from "fast-check";

export const uint = fc.oneof(fc.nat(200), fc.maxSafeNat());
export const text = fc.string({ unit: "binary", maxLength: 8 });
export const bytes = fc.uint8Array({ maxLength: 40 }).map((data) => Buffer.from(data));
export const maybe = (inner) => fc.option(inner, { nil: undefined });
export const record = (fields) => fc.record(fields, { noNullPrototype: true });
export const variants = (kinds) =>
  fc.oneof(...Object.entries(kinds).map(([type, fields]) => record({ type: fc.constant(type), ...fields })));
const few = (item) => fc.array(item, { maxLength: 3 });
const bool = fc.boolean();

/** The bytes with up to three of them changed. */
export const damaged = (encoded) =>
  fc.tuple(encoded, fc.array(fc.tuple(fc.nat(), fc.nat(255)), { minLength: 1, maxLength: 3 })).map(([data, edits]) => {
    const copy = Buffer.from(data);
    for (const [at, byte] of edits) copy[at % copy.length] = byte;
    return copy;
  });

const address = { id: text, address: text, peerAddress: text };
const release = record({ migrations: uint, methods: few(text) });
const request = {
  priority: fc.nat(10),
  rank: uint,
  timeoutMs: uint,
  clientId: text,
  promoteAfterMs: uint,
  promoteAfterDisplacements: uint,
  body: bytes,
};
const submission = variants({
  request,
  hello: { previous: uint, forgot: bool, release },
  cancel: { sequence: uint },
  crash: { serial: uint },
  membership: { change: variants({ add: address, move: address, promote: { id: text }, remove: { id: text } }) },
  nothing: {},
  fence: { keys: few(uint) },
});
const batch = record({ origin: text, session: uint, first: uint, submissions: few(submission) });

export const decision = record({
  first: record({
    time: uint,
    clock: uint,
    seed: bytes,
    rules: record({ queueRequests: uint, queueBytes: uint, queuePerClient: uint, interrupt: bool }),
    founding: maybe(record({ members: few(record(address)), lineage: text })),
    batches: few(batch),
  }),
  second: fc.oneof(uint, record({ gep: uint, results: few(uint), disputed: bool })),
});

export const checkpoint = record({
  instance: uint,
  lineage: text,
  time: uint,
  clock: uint,
  serial: uint,
  members: few(record({ ...address, seat: uint, voter: bool, forgotAt: uint, session: uint, release: maybe(release) })),
  sequences: few(record({ id: text, sequence: uint })),
  gep: uint,
  unstable: few(
    record({
      request: variants({ request }),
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
    }),
  ),
});

const progress = { round: uint, decided: uint };
const report = fc.oneof(record({ instance: uint, ep: uint }), record({ instance: uint, ep: uint, results: few(uint) }));
const flags = { voting: bool, fit: bool, discontent: bool, stalled: bool };
const body = variants({
  estimate: { estimate: record({ first: maybe(batch), second: maybe(report) }) },
  collect: {},
  promise: { accepted: maybe(record({ round: uint, value: decision })) },
  newEstimate: { value: decision },
  vote: { instance: uint, ack: bool },
  decision: {},
  fetch: {},
  decisions: { first: uint, values: few(decision) },
});

export const peerMessage = fc.oneof(
  variants({ consensus: { message: record({ ...progress, body }) } }),
  variants({
    heartbeat: {
      sequence: maybe(uint),
      lineage: text,
      status: record({ ...progress, ...flags, logged: uint, oldest: uint, founders: text }),
      echo: record({ heard: bool, round: uint, logged: uint }),
    },
    wantReplies: { positions: few(uint) },
    replies: { replies: few(record({ position: uint, reply: bytes })) },
    probe: { session: uint, number: uint },
    probed: { session: uint, number: uint, logged: uint },
    replyDigests: { first: uint, checksums: few(uint) },
    stateDigest: { position: uint, digest: text },
    extension: { channel: text, data: bytes },
  }),
);

export const snapshotRequest = record({ id: text, offset: uint });
export const snapshotFrame = variants({
  preparing: {},
  manifest: { id: text, size: uint, position: uint, round: uint, checkpoint: bytes },
  chunk: { offset: uint, checksum: uint, data: bytes },
});
