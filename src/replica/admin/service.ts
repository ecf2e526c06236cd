import { type ServerUnaryCall, type sendUnaryData, status, type UntypedHandleCall } from "@grpc/grpc-js";
import { messageOf, present } from "../../base/errors.js";
import type { LocalReplica } from "../../driver/local-replica.js";
import { statusOfError } from "../../server/sending.js";
import { ADMIN_COMMON_NAME, commonNameOf } from "../../transport/tls.js";
import { AdminError, type AdminHandlers, adminDefinition } from "../../wire/admin.js";
import { copyState, refuse, type SnapshotCall, type StateSource, sendCopy } from "../snapshots/donor.js";
import type { TokenCheck } from "./token.js";

type AdminCall = Pick<ServerUnaryCall<unknown, unknown>, "metadata" | "getAuthContext">;

const LONGEST_CALL_MS = 600_000;
/** The answer must leave before the caller's deadline for the caller to learn the cause. */
const MARGIN_MS = 1000;
const MAX_CALLS = 256;
/** Each needs room for a copy of the state. */
const MAX_BACKUPS = 2;

/** Serves eropsar.v1.Admin on the peer address. */
export function addAdminService(source: StateSource, handlers: AdminHandlers, hasToken: TokenCheck): void {
  const { replica } = source;
  let calls = 0;
  const implementation: Record<string, UntypedHandleCall> = { Backup: backupHandler(source, hasToken) };
  for (const [name, handler] of Object.entries(handlers)) {
    implementation[name] = async (call: ServerUnaryCall<object, unknown>, callback: sendUnaryData<unknown>) => {
      calls++;
      try {
        authorize(replica, call, hasToken);
        if (calls > MAX_CALLS) throw new AdminError(status.RESOURCE_EXHAUSTED, "too many admin calls are in flight");
        const leftMs = Math.min(Number(call.getDeadline()) - Date.now(), LONGEST_CALL_MS);
        callback(
          null,
          await handler(call.request as never, Math.max(1, Math.floor(leftMs - Math.min(MARGIN_MS, leftMs / 2)))),
        );
      } catch (error) {
        const code = error instanceof AdminError ? error.code : status.INTERNAL;
        callback(statusOfError({ code, details: messageOf(error) }));
      } finally {
        calls--;
      }
    };
  }
  const definition = adminDefinition();
  const backup = present(definition.Backup, "the backup method");
  const Backup = { ...backup, responseSerialize: (frame: Buffer): Buffer => backup.responseSerialize({ frame }) };
  replica.network.server.addService({ ...definition, Backup }, implementation);
}

function backupHandler(source: StateSource, hasToken: TokenCheck): (call: SnapshotCall) => Promise<void> {
  const { replica } = source;
  let backups = 0;
  return async (call) => {
    call.on("error", () => {});
    backups++;
    try {
      authorize(replica, call, hasToken);
      if (backups > MAX_BACKUPS) throw new AdminError(status.RESOURCE_EXHAUSTED, "too many backups are in progress");
      const copy = copyState(source);
      replica.logger.info("an operator is taking a backup");
      await sendCopy(call, copy, 0).finally(copy.discard);
    } catch (error) {
      refuse(call, error, error instanceof AdminError ? error.code : undefined);
    } finally {
      backups--;
    }
  };
}

function authorize(replica: LocalReplica, call: AdminCall, hasToken: TokenCheck): void {
  const { config, self } = replica;
  const [cluster = config.cluster] = call.metadata.get("eropsar-cluster");
  const [to = self.id] = call.metadata.get("eropsar-to");
  if (cluster !== config.cluster || to !== self.id) {
    const message = `${self.peerAddress} is replica ${self.id} of cluster ${config.cluster}; check the addresses`;
    throw new AdminError(status.FAILED_PRECONDITION, message);
  }
  if (commonNameOf(call) !== ADMIN_COMMON_NAME && !hasToken(call.metadata.get("authorization")[0])) {
    throw new AdminError(status.UNAUTHENTICATED, "the admin token is missing or wrong");
  }
}
