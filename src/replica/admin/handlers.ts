import { setTimeout as sleep } from "node:timers/promises";
import type { LocalReplica } from "../../driver/local-replica.js";
import type { Router } from "../../server/router.js";
import { digestCall } from "../../state/system-methods.js";
import { AdminError, type AdminHandlers, positionOf, type ReplicaStatus } from "../../wire/admin.js";
import { Code } from "../../wire/call.js";
import { memberHandlers } from "./members.js";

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
