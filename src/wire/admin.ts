import type { ServiceDefinition } from "@grpc/grpc-js";
import { loadSync } from "@grpc/proto-loader";
import { packagePath } from "../base/package-path.js";

export type Nothing = Record<never, never>;

export interface Position {
  readonly position: number;
}

export interface MemberInfo {
  readonly id: string;
  readonly address: string;
  readonly peerAddress: string;
  readonly voter: boolean;
}

export interface ReplicaStatus {
  readonly ready: boolean;
  readonly coordinator: string;
  readonly lep: number;
  readonly gep: number;
  readonly round: number;
  readonly instance: number;
  readonly frozen: boolean;
  readonly repairing: boolean;
  readonly members: readonly MemberInfo[];
  readonly suspected: readonly string[];
  readonly problems: readonly string[];
}

export interface PriorityRow {
  readonly client: string;
  readonly priority: number;
}

export interface PriorityChange {
  readonly set: readonly PriorityRow[];
  readonly unset: readonly string[];
  readonly replace: boolean;
}

export interface EffectInfo {
  readonly key: string;
  readonly name: string;
  readonly state: "waiting" | "running" | "failed";
  readonly attempts: number;
  readonly error: string;
  readonly recordedAt: number;
  readonly dueAt: number;
  readonly payload: string;
}

/** The unary methods of proto/admin.proto, each as its request and its reply. */
export interface AdminMethods {
  Status: [Nothing, ReplicaStatus];
  CatchUp: [Nothing, Position];
  MarkDigest: [Nothing, Position];
  GetDigest: [Position, { readonly digest: string }];
  GetPriorities: [{ readonly client?: string }, { readonly rows: readonly PriorityRow[] }];
  ChangePriorities: [PriorityChange, Position];
  ListEffects: [
    { readonly failedOnly: boolean; readonly payloads: boolean },
    { readonly effects: readonly EffectInfo[]; readonly unfinished: number; readonly failed: number },
  ];
  MendEffects: [{ readonly keys: readonly string[]; readonly discard: boolean }, { readonly count: number }];
  RunSql: [
    { readonly execute: boolean; readonly client: string; readonly message: Buffer },
    { readonly message: Buffer },
  ];
  SetFrozen: [{ readonly frozen: boolean }, Nothing];
  AddMember: [Omit<MemberInfo, "voter">, Nothing];
  RemoveMember: [{ readonly id: string }, Nothing];
}

export type AdminHandlers = {
  readonly [Name in keyof AdminMethods]: (
    request: AdminMethods[Name][0],
    timeoutMs: number,
  ) => AdminMethods[Name][1] | Promise<AdminMethods[Name][1]>;
};

/** Its code and message go to the caller. */
export class AdminError extends Error {
  override readonly name = "AdminError";
  constructor(
    readonly code: number,
    message: string,
  ) {
    super(message);
  }
}

export function adminDefinition(): ServiceDefinition {
  const definition = loadSync(packagePath("proto/admin.proto"), { longs: Number, defaults: true });
  return definition["eropsar.v1.Admin"] as ServiceDefinition;
}
