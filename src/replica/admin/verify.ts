import { messageOf } from "../../base/errors.js";
import type { AdminClient, Target } from "./client.js";

export interface Verification {
  /** Every member gave a digest, and they are all the same. */
  readonly equal: boolean;
  readonly position: number;
  readonly replicas: readonly { readonly id: string; readonly digest?: string; readonly error?: string }[];
}

/** Compares all members' state at one stable position. */
export async function verify(admin: AdminClient, timeoutMs: number): Promise<Verification> {
  const [coordinator] = await admin.ready();
  const members = await admin.survey();
  const { position } = await admin.call(coordinator, "MarkDigest", {});
  const digestOf = (target: Target): Promise<Verification["replicas"][number]> =>
    admin.call(target, "GetDigest", { position }, timeoutMs).then(
      ({ digest }) => ({ id: target.id, digest }),
      (error) => ({ id: target.id, error: messageOf(error) }),
    );
  const replicas = await Promise.all(
    members.map((member) => {
      if (member.status === undefined) return { id: member.id, error: member.error };
      return member.status.frozen ? { id: member.id, error: `replica ${member.id} is frozen` } : digestOf(member);
    }),
  );
  const digests = new Set(replicas.map((replica) => ("digest" in replica ? replica.digest : undefined)));
  return { equal: digests.size === 1 && !digests.has(undefined), position, replicas };
}
