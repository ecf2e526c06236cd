const KiB = 1024;
const MiB = 1024 * KiB;

/** The fixed bounds of the product. docs/limits.md lists them for users. */
export const LIMITS = {
  /** All messages of one call together. */
  requestBytes: 4 * MiB,
  replyBytes: 4 * MiB,
  metadataBytes: 16 * KiB,
  idBytes: 256,
  callsInFlight: 8192,
  bytesInFlight: 128 * MiB,
  peerQueueBytes: 64 * MiB,
  storedReplies: 50_000,
  storedReplyBytes: 64 * MiB,
  members: 16,
  /** An effect's payload, or its result, as JSON. */
  effectBytes: 64 * KiB,
  unfinishedEffects: 100_000,
  visits: 100_000,
} as const;
