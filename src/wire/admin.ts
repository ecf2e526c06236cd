import type { ServiceDefinition } from "@grpc/grpc-js";
import { Code, type Reply } from "./call.js";
import { ownService } from "./rpc.js";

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

/** The unary methods of proto/admin.proto, each as its request and its reply. A feature adds its own. */
export interface AdminMethods {
  Status: [Nothing, ReplicaStatus];
  CatchUp: [Nothing, Position];
  MarkDigest: [Nothing, Position];
  GetDigest: [Position, { readonly digest: string }];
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
  return ownService("admin.proto", "eropsar.v1.Admin");
}

export function positionOf({ position, outcome }: Reply): Position {
  if (outcome.code !== Code.ok) throw new AdminError(outcome.code, outcome.details);
  return { position };
}
