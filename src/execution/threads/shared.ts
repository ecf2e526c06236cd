/** The cells that a handler thread shares with the main thread. */
export const Cell = {
  /** Whose code is running: a Gate value, or the ticket of the running request. */
  gate: 0,
  /** Numbers the runs; 0 between them. */
  ticket: 1,
  /** The main thread wants the run with this ticket stopped. */
  stopTicket: 2,
  batchesRead: 3,
  /** The thread may produce output without ringing the bell. */
  working: 4,
  ringWritten: 5,
  ringRead: 6,
  /** The main thread has stopped looking at the ring, and wants the bell at the next output. */
  bellWanted: 7,
} as const;

export const Gate = {
  /** Our code, Node's or SQLite's: terminating here could abort the process. */
  closed: 0,
  /** The leftovers of an aborted run. */
  aborted: -1,
  /** The leftovers of a run that has answered. */
  finished: -2,
  /** The listeners that tell a run that it was aborted. */
  telling: -3,
  /** Set by the main thread: a termination is on its way, and the thread must not pass the gate. */
  cutting: -4,
  /** Set by the main thread: the termination has landed. */
  cut: -5,
} as const;

/** The run in progress. `place` is its position in History, or the id of a read. */
export interface Running {
  readonly place: number;
  readonly priority: number;
  readonly serial: number;
}

const RING_BYTES = 512 * 1024;

export interface Shared {
  readonly cells: Int32Array;
  /** The fields of Running, valid while `ticket` stays the same. */
  readonly running: Float64Array;
  readonly ring: Uint8Array;
}

export function createShared(): Shared {
  const memory = new SharedArrayBuffer(64 + RING_BYTES);
  return {
    cells: new Int32Array(memory, 0, 8),
    running: new Float64Array(memory, 32, 4),
    ring: new Uint8Array(memory, 64),
  };
}

/** The name under which the inspector finds the function to call just before a termination. */
export const BEFORE_CUT = "eropsar.beforeCut";
