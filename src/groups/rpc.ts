import type { MethodDefinition } from "@grpc/grpc-js";
import { present } from "../base/errors.js";
import { ownService } from "../wire/rpc.js";

export interface GroupInfo {
  readonly name: string;
  readonly stack: readonly string[];
  /** A client id, or empty. */
  readonly owner: string;
  readonly view: number;
  readonly members: readonly { readonly name: string; readonly replica: string }[];
}

export interface WireEvent {
  readonly view?: { readonly id: number; readonly members: readonly string[] };
  readonly message?: { readonly from: string; readonly data: Buffer };
}

type GroupName = { readonly group: string };
type MemberName = GroupName & { readonly member: string };

/** The request and the response of each method in proto/groups.proto. */
export interface Methods {
  Create: [GroupName & { readonly stack: readonly string[]; readonly owned: boolean }, object];
  Destroy: [GroupName, object];
  Exists: [GroupName, { readonly exists: boolean }];
  Info: [GroupName, GroupInfo];
  Join: [MemberName, { readonly events: readonly WireEvent[] }];
  Send: [MemberName & { readonly messages: readonly Buffer[] }, object];
  Leave: [MemberName, object];
}

export function method<Name extends keyof Methods>(name: Name): MethodDefinition<Methods[Name][0], Methods[Name][1]> {
  return present(ownService("groups.proto", "eropsar.groups.v1.Groups")[name], name);
}
