import type { LocalReplica } from "../driver/local-replica.js";
import { ENDLESS_STREAM } from "../driver/refusals.js";
import type { Entry } from "../scheduling/history.js";
import type { Mismatch } from "../scheduling/scheduler.js";
import { writeLog } from "../service/handlers/log.js";
import { networkWarning } from "../service/handlers/network-use.js";
import { methodOf } from "../wire/call.js";

const DISAGREEMENT_EVERY_MS = 10_000;
const STREAM_PATIENCE_MS = 1000;
const REMEMBERED_UNDONE = 64;

/** Logs what an operator would want to know of the driver's events. */
export function logEvents(replica: LocalReplica): void {
  const { logger, service } = replica;
  const networked = new Set<string>();
  const warnOfNetwork = (method: string): void => {
    if (!networked.has(method)) logger.warn({ method }, networkWarning(method));
    networked.add(method);
  };
  for (const { path, namesNetwork, readOnly, local } of service.methods) {
    if (namesNetwork && !readOnly && !local) warnOfNetwork(path);
  }
  watchForEndlessStreams(replica);
  let view = "";
  let disagreedAt = Number.NEGATIVE_INFINITY;
  /** A request that would not stop may have left History by the time that it is killed. */
  let undone: { readonly serial: number; readonly method: string }[] = [];
  replica.on("driver", (event) => {
    const driver = replica.driver;
    if (event.type === "viewChanged" && driver !== undefined) {
      const { ready, consensus, schedule } = driver;
      const members = schedule.members.map(({ id, voter }) => (voter ? id : `${id} (catching up)`));
      const fields = { ready, coordinator: consensus.coordinator ?? null, members };
      if (JSON.stringify(fields) === view) return;
      view = JSON.stringify(fields);
      const state = ready ? "ready" : consensus.coordinator ? "catching up" : "waiting for a majority";
      logger.info({ ...fields, round: consensus.round }, state);
    } else if (event.type === "undone") {
      logger.debug({ priorities: event.entries.map(({ request }) => request.priority) }, "rolled back");
      undone = [...undone, ...event.entries.slice(-REMEMBERED_UNDONE).map(nameOf)].slice(-REMEMBERED_UNDONE);
    } else if (event.type === "usedNetwork") {
      warnOfNetwork(event.method);
    } else if (event.type === "unrepeatable") {
      const { method } = event;
      logger.error(
        { unrepeatable: method },
        `${method} is not deterministic: two runs of one call had different results`,
      );
    } else if (event.type === "logged") {
      const { entry, position } = event.released;
      writeLog(logger, event.log, { method: nameOf(entry).method, clientId: entry.request.clientId, position });
    } else if (event.type === "restarted") {
      const known = [...undone, ...(driver?.history.unstable.slice(0, REMEMBERED_UNDONE).map(nameOf) ?? [])];
      const method = known.find(({ serial }) => serial === event.serial)?.method;
      const what = event.serial === undefined ? "code that a request left running" : (method ?? "a request");
      const where = event.inDatabase ? " in the midst of a SQL statement" : "";
      logger.warn({ method }, `stopped ${what} by force${where}; a new process has taken over`);
    } else if (event.type === "foreignPeer") {
      logger.error(`replica ${event.peer} has the data of another group of this name, and is ignored`);
    } else if (event.type === "differs") {
      logger.error(`${describe(event.mismatch)} is not what the group agreed on; run eropsar check`);
    } else if (event.type === "waived") {
      const loss = "A caller may have a reply that the state does not bear out";
      logger.error(
        `no replica can repeat ${describe(event.mismatch)}; the group goes on from this one's state. ${loss}`,
      );
    } else if (event.type === "disagreement" && performance.now() - disagreedAt > DISAGREEMENT_EVERY_MS) {
      disagreedAt = performance.now();
      const { position, method } = event.difference;
      const what = method === undefined ? "the state" : `the reply to ${method}, or its writes,`;
      logger.error({ position, method }, `no majority agrees on ${what} at position ${position}; run eropsar check`);
    }
  });
}

/** A replicated stream holds the writer until it ends, and nothing else would show why writes have stopped. */
function watchForEndlessStreams(replica: LocalReplica): void {
  const streams = new Set(replica.service.methods.flatMap((method) => (method.responseStream ? method.path : [])));
  const warned = new Set<string>();
  let before: Entry | undefined;
  const timer = setInterval(() => {
    const first = replica.driver?.ready ? replica.driver.history.unstable[0] : undefined;
    const method = first !== undefined && first === before ? methodOf(first.request.body) : "";
    before = first;
    if (!streams.has(method)) return void replica.problems.delete("stream");
    const problem = `${method.slice(1)} holds up every write that is not more urgent. ${ENDLESS_STREAM}`;
    replica.problems.set("stream", problem);
    if (!warned.has(method)) replica.logger.warn({ method }, problem);
    warned.add(method);
  }, STREAM_PATIENCE_MS).unref();
  replica.onClose(() => clearInterval(timer));
}

function nameOf({ serial, request }: Entry): { serial: number; method: string } {
  return { serial, method: methodOf(request.body) };
}

function describe({ position, entry, part }: Mismatch): string {
  const method = methodOf(entry.request.body);
  return `${part === "reply" ? `the reply to ${method}` : `what ${method} wrote`} at position ${position}`;
}
