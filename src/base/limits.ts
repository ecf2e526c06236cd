const KiB = 1024;
const MiB = 1024 * KiB;

/** The fixed bounds of the product. docs/reference/limits.md lists them for users. */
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
  /** What one request writes to `context.log`. */
  logLines: 100,
  logBytes: 64 * KiB,
  openWorkflows: 1_000_000,
  workflowSteps: 1000,
  /** What one step gives, a cursor, or a signal's value, as it is stored. */
  stepBytes: 64 * KiB,
  /** Once a workflow's steps have given this much, it can begin no other. */
  journalBytes: MiB,
  /** Signals that no workflow has taken yet. */
  keptSignals: 100_000,
  watches: 4096,
  visits: 100_000,
  /** Each holds one run that may be set aside. */
  asideProcesses: 3,
  /** The statements and parameters of one such run. */
  transcriptBytes: 8 * MiB,
  /** The transcripts and replies of those that have finished, and are not stable yet. */
  keptBytes: 32 * MiB,
  /** The state's write-ahead file. Past it, long reads pause so that it can be started anew. */
  walBytes: 128 * MiB,
} as const;
