import type { AgentStatus, Notified, TargetStatus } from "../../monitor/api.js";
import type { Entity } from "../../monitor/domain/directory.js";
import { formatTable } from "../command.js";

function milliseconds(value: number | undefined): string {
  return value === undefined ? "-" : `${Math.round(value)} ms`;
}

export function statusText({ id, holdsLease, members, elected, suspects }: AgentStatus): string {
  return formatTable([
    ["agent", id],
    ["lease", holdsLease ? "held" : "not held"],
    ["joining order", members.join(", ") || "-"],
    ["elected", elected ?? "-"],
    ["agreed suspects", suspects.join(", ") || "-"],
  ]);
}

export function entitiesText(entities: readonly Entity[]): string {
  return formatTable([
    ["ENTITY", "STATE", "PID", "FENCED", "BOUND", "LAST HEARD"],
    ...entities.map(({ id, state, pid, fenced, boundMs, heardMsAgo }) => [
      id,
      state,
      pid ?? "-",
      fenced ? "yes" : "no",
      milliseconds(boundMs),
      milliseconds(heardMsAgo),
    ]),
  ]);
}

export function notifiedText(notified: readonly Notified[]): string {
  return formatTable([
    ["NAME", "ENTITY", "EVENTS", "ACTION"],
    ...notified.map(({ name, entity, events, pid, signal, command }) => [
      name,
      entity ?? "all",
      events?.join(",") || "all",
      pid === undefined ? JSON.stringify(command) : `${signal} to ${pid}`,
    ]),
  ]);
}

export function targetsText(targets: readonly TargetStatus[]): string {
  return formatTable([
    ["TARGET", "STATE", "STYLE", "DETECTOR", "PERIOD", "MARGIN", "ROUTE", "LOSS", "VARIANCE"],
    ...targets.map(({ id, state, style, detector, periodMs, marginMs, route, loss, variance }) => [
      id,
      state,
      style,
      detector,
      milliseconds(periodMs),
      milliseconds(marginMs),
      route,
      loss.toFixed(5),
      variance.toFixed(2),
    ]),
  ]);
}

export function qualitiesText(qualities: TargetStatus["qualities"]): string {
  return formatTable([
    ["DETECTOR", "DETECTION", "MISTAKES", "RECURRENCE", "DURATION", "ACCURACY"],
    ...qualities.map(({ detector, detectionMs, mistakes, recurrenceMs, mistakeMs, accuracy }) => [
      detector,
      milliseconds(detectionMs),
      mistakes,
      milliseconds(recurrenceMs),
      milliseconds(mistakeMs),
      accuracy.toFixed(6),
    ]),
  ]);
}
