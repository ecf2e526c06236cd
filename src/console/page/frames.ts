/** What the replica and its page say to each other. They ship together, and `api/` is no interface for others. */

export interface Session {
  readonly admin: boolean;
  readonly viewer: boolean;
  /** Told only on loopback. */
  readonly tokenFile: string | undefined;
}

export interface PriorityTable {
  readonly rows: readonly { readonly client: string; readonly priority: number }[];
  readonly more: boolean;
  readonly fallback: number;
  /** The setting that is consulted before the fallback, if there is one. */
  readonly source: string | undefined;
}

export interface ReplicaView {
  readonly id: string;
  readonly address: string;
  readonly consoleUrl: string | undefined;
  readonly voter: boolean;
  /** By the replica that serves the page. */
  readonly suspected: boolean;
  /** What it says of itself. Undefined while it says nothing. */
  readonly report: { readonly ready: boolean; readonly lep: number; readonly suspects: readonly string[] } | undefined;
}

export interface GroupFrame {
  readonly type: "group";
  readonly cluster: string;
  readonly self: string;
  readonly state: "ready" | "catchingUp" | "electing" | "noMajority" | "frozen" | "repairing";
  readonly text: string;
  /** What needs an operator, whatever the state. */
  readonly problems: readonly string[];
  readonly coordinator: string | undefined;
  readonly round: number;
  readonly majority: number;
  readonly replicas: readonly ReplicaView[];
}

export interface Cell {
  readonly serial: number;
  readonly priority: number;
  readonly client: string;
  readonly method: string;
  /** On the replica that serves the page. */
  readonly rollbacks: number;
}

/** History around GEP at one moment. */
export interface Scene {
  readonly gep: number;
  readonly end: number;
  /** The position of the first cell. */
  readonly first: number;
  readonly cells: readonly Cell[];
  readonly leps: readonly { readonly id: string; readonly self: boolean; readonly lep: number | undefined }[];
}

export interface Step {
  readonly kind: "before" | "overtaken" | "executed" | "stable" | "resumed" | "removed";
  /** Since the decision in which one request overtook the other. */
  readonly afterMs: number;
  readonly scene: Scene;
}

/** One request overtaking another, recorded as it happened. */
export interface ReplayFrame {
  readonly type: "replay";
  readonly time: number;
  readonly position: number;
  readonly overtaker: Cell;
  readonly displaced: Cell;
  /** How many runs the replica that serves the page undid. */
  readonly undone: number;
  readonly steps: readonly Step[];
}

/** Rates are for each second. A latency is undefined when no call ended. */
export interface PriorityLoad {
  readonly priority: number;
  readonly calls: number;
  readonly refused: number;
  readonly rollbacks: number;
  readonly resumed: number;
  readonly repeated: number;
  readonly queued: number;
  readonly p50Ms: number | undefined;
  readonly p99Ms: number | undefined;
}

export type Frame =
  | GroupFrame
  | { readonly type: "history"; readonly scene: Scene }
  | ReplayFrame
  | { readonly type: "load"; readonly queueLimit: number; readonly priorities: readonly PriorityLoad[] };

// What GET /api/monitor returns. The server imports these types too, so this file uses nothing of the browser's.

export interface EntityView {
  readonly id: string;
  readonly state: "correct" | "failed" | "unknown";
  readonly pid?: number;
  readonly fenced: boolean;
  readonly boundMs: number;
  readonly heardMsAgo?: number;
}

export interface QualityView {
  readonly detector: string;
  readonly detectionMs: number;
  readonly mistakes: number;
  readonly recurrenceMs?: number;
  readonly mistakeMs?: number;
  readonly accuracy: number;
}

export interface TargetView {
  readonly id: string;
  readonly state: "alive" | "suspected" | "unknown";
  readonly style: string;
  readonly detector: string;
  readonly periodMs: number;
  readonly route: "udp" | "relay";
  readonly loss: number;
  readonly qualities: readonly QualityView[];
}

export interface AgentView {
  readonly type: "agent";
  readonly id: string;
  readonly holdsLease: boolean;
  readonly suspects: readonly string[];
  readonly entities: readonly EntityView[];
  readonly targets: readonly TargetView[];
}

export type MonitorView = AgentView | { readonly type: "none" } | { readonly type: "unreachable" };

export interface WorkflowsView {
  readonly running: number;
  readonly waiting: number;
  readonly stuck: number;
  readonly workflows: readonly {
    readonly id: number;
    readonly method: string;
    readonly state: "scheduled" | "running" | "waiting" | "stuck";
    readonly key: string;
    readonly priority: number;
    readonly dueAt: number;
    readonly detail: string;
  }[];
}
