import { setTimeout as sleep } from "node:timers/promises";
import { timerDelay } from "../../base/timer-delay.js";
import { address, name } from "../../config/schema.js";
import type { Driver } from "../../driver/driver.js";
import type { LocalReplica } from "../../driver/local-replica.js";
import type { MembershipChange } from "../../scheduling/decision.js";
import type { Router } from "../../server/router.js";
import { digestCall } from "../../state/system-methods.js";
import { AdminError, type AdminHandlers, type Nothing, positionOf, type ReplicaStatus } from "../../wire/admin.js";
import { Code } from "../../wire/call.js";

const DIGEST_POLL_MS = 20;

/** What operators can ask of a replica, over gRPC or in the console. */
export function adminHandlers(replica: LocalReplica, router: Router): Partial<AdminHandlers> {
  return {
    ...memberHandlers(replica),
    Status: () => statusOf(replica, router),
    CatchUp: (_, timeoutMs) => replica.catchUp(timeoutMs).then(positionOf),
    MarkDigest: (_, timeoutMs) => replica.order(digestCall(), { timeoutMs }).then(positionOf),

    async GetDigest({ position }, timeoutMs) {
      // The driver is kept, so that a replica which this very digest shows to have diverged still tells it.
      let driver = replica.driver;
      for (const giveUpAt = performance.now() + timeoutMs; performance.now() < giveUpAt; await sleep(DIGEST_POLL_MS)) {
        const digest = driver?.divergence.ownStateDigest(position);
        if (digest !== undefined) return { digest };
        driver = replica.driver;
      }
      throw new AdminError(Code.deadlineExceeded, `it has no digest at position ${position} yet`);
    },

    SetFrozen({ frozen }) {
      replica.network.frozen = frozen;
      replica.logger.warn(frozen ? "frozen by an operator" : "unfrozen by an operator");
      return {};
    },
  };
}

function statusOf({ driver, network, problems }: LocalReplica, router: Router): ReplicaStatus {
  const { ready, coordinator = "" } = router.view();
  const members = driver?.members ?? [];
  return {
    ready,
    coordinator,
    lep: driver?.scheduler.lep ?? 0,
    gep: driver?.history.gep ?? 0,
    round: driver?.consensus.round ?? 0,
    instance: driver?.consensus.decided ?? 0,
    frozen: network.frozen,
    repairing: driver === undefined,
    members: members.map(({ id, address, peerAddress, voter }) => ({ id, address, peerAddress, voter })),
    suspected: driver?.suspected ?? [],
    problems: [...problems.values()],
  };
}

function memberHandlers(replica: LocalReplica): Pick<AdminHandlers, "AddMember" | "RemoveMember"> {
  /** The driver that has a change on its way. Two removals, each safe alone, could leave no majority together. */
  let busy: Driver | undefined;

  async function submit(change: MembershipChange, timeoutMs: number): Promise<Nothing> {
    const driver = replica.driver;
    if (!driver?.ready) throw new AdminError(Code.unavailable, "it is not in contact with a majority");
    if (busy === driver) throw new AdminError(Code.aborted, "another change of members is on its way; try again");
    if (change.type === "remove") checkMajorityWithout(change.id, driver);
    busy = driver;
    let timer: NodeJS.Timeout | undefined;
    const refusal = await new Promise<string | undefined>((resolve, reject) => {
      const unknown = "the change is not decided yet, and may still be; see eropsar member list";
      timer = setTimeout(() => reject(new AdminError(Code.deadlineExceeded, unknown)), timerDelay(timeoutMs)).unref();
      driver.membership.change(change, (reason) => {
        if (busy === driver) busy = undefined;
        resolve(reason);
      });
    }).finally(() => clearTimeout(timer));
    if (refusal !== undefined) throw new AdminError(Code.failedPrecondition, refusal);
    replica.logger.info({ change }, "an operator changed the members");
    return {};
  }

  return {
    AddMember(member, timeoutMs) {
      const { error } =
        [name.safeParse(member.id), address.safeParse(member.address), address.safeParse(member.peerAddress)].find(
          ({ success }) => !success,
        ) ?? {};
      if (error) throw new AdminError(Code.invalidArgument, `bad id or address: ${error.issues[0]?.message}`);
      return submit(
        { type: "add", id: member.id, address: member.address, peerAddress: member.peerAddress },
        timeoutMs,
      );
    },
    RemoveMember: ({ id }, timeoutMs) => submit({ type: "remove", id }, timeoutMs),
  };
}

function checkMajorityWithout(leaver: string, driver: Driver): void {
  const voters = driver.roster.voters.map(({ id }) => id).filter((id) => id !== leaver);
  const votes = (id: string): boolean | undefined =>
    id === driver.settings.self.id ? driver.consensus.voting : driver.statusOf(id)?.voting;
  const absent = voters.filter((id) => !votes(id));
  if (absent.length === 0 || absent.length < voters.length / 2) return;
  throw new AdminError(
    Code.failedPrecondition,
    `without ${leaver}, the voters ${voters.join(", ")} would have no majority in reach; bring back or remove ${absent.join(", ")} first`,
  );
}
