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
