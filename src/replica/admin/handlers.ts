import { setTimeout as sleep } from "node:timers/promises";
import { LIMITS } from "../../base/limits.js";
import { catchUpState, orderSystemCall } from "../../driver/local-replica.js";
import type { ClientPriorities } from "../../priorities/client-priorities.js";
import type { Gateway } from "../../server/router.js";
import { digestCall, prioritiesCall } from "../../state/system-methods.js";
import { AdminError, type AdminHandlers, type Position, type ReplicaStatus } from "../../wire/admin.js";
import { Code, type Reply } from "../../wire/call.js";
import type { Core } from "../supervisor.js";
import { memberHandlers } from "./members.js";

const DIGEST_POLL_MS = 20;

/** What operators can ask of a replica, over gRPC or in the console. */
export function adminHandlers(
  core: Core,
  gateway: Gateway,
  priorities: ClientPriorities,
): Omit<AdminHandlers, "ListEffects" | "MendEffects" | "RunSql"> {
  return {
    ...memberHandlers(core),
    Status: () => statusOf(core, gateway),
    CatchUp: (_, timeoutMs) => catchUpState(core, timeoutMs).then(positionOf),
    MarkDigest: (_, timeoutMs) => orderSystemCall(core, digestCall(), { timeoutMs }).then(positionOf),

    async GetDigest({ position }, timeoutMs) {
      // The driver is kept, so that a replica which this very digest shows to have diverged still tells it.
      let driver = core.run?.driver;
      for (const giveUpAt = performance.now() + timeoutMs; performance.now() < giveUpAt; await sleep(DIGEST_POLL_MS)) {
        const digest = driver?.divergence.ownStateDigest(position);
        if (digest !== undefined) return { digest };
        driver = core.run?.driver;
      }
      throw new AdminError(Code.deadlineExceeded, `it has no digest at position ${position} yet`);
    },

    async GetPriorities({ client }, timeoutMs) {
      positionOf(await catchUpState(core, timeoutMs));
      if (client !== undefined) return { rows: [{ client, priority: priorities.of(client) }] };
      const table = core.run?.state.priorities();
      if (table === undefined) throw new AdminError(Code.unavailable, "the replica is repairing itself");
      return { rows: Array.from(table, ([client, priority]) => ({ client, priority })) };
    },

    ChangePriorities({ set, unset, replace }, timeoutMs) {
      const misfit = set.find(({ client }) => client === "" || Buffer.byteLength(client) > LIMITS.idBytes);
      if (misfit) throw new AdminError(Code.invalidArgument, `a client id has 1 to ${LIMITS.idBytes} bytes`);
      const call = prioritiesCall({ set: set.map(({ client, priority }) => [client, priority]), unset, replace });
      if ((call.messages[0]?.length ?? 0) > LIMITS.requestBytes) {
        throw new AdminError(
          Code.resourceExhausted,
          `one change of priorities has at most ${LIMITS.requestBytes} bytes`,
        );
      }
      return orderSystemCall(core, call, { timeoutMs }).then(positionOf);
    },

    SetFrozen({ frozen }) {
      core.network.frozen = frozen;
      core.options.logger.warn(frozen ? "frozen by an operator" : "unfrozen by an operator");
      return {};
    },
  };
}

export function positionOf({ position, outcome }: Reply): Position {
  if (outcome.code !== Code.ok) throw new AdminError(outcome.code, outcome.details);
  return { position };
}

function statusOf({ run, network, options, problems }: Core, gateway: Gateway): ReplicaStatus {
  const driver = run?.driver;
  const { ready, coordinator = "" } = gateway.view();
  const members = driver?.schedule.members ?? [];
  return {
    ready,
    coordinator,
    lep: driver?.scheduler.lep ?? 0,
    gep: driver?.schedule.history.gep ?? 0,
    round: driver?.consensus.round ?? 0,
    instance: driver?.consensus.decided ?? 0,
    frozen: network.frozen,
    repairing: driver === undefined,
    members: members.map(({ id, address, peerAddress, voter }) => ({ id, address, peerAddress, voter })),
    suspected: members.flatMap(({ id }) => (id !== options.self.id && driver?.suspects(id) ? [id] : [])),
    problems: [...problems.values()],
  };
}
