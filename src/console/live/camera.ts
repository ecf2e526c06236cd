import { Reader, text } from "../../base/codec.js";
import type { Driver } from "../../driver/driver.js";
import type { Entry } from "../../scheduling/history.js";
import type { Applied } from "../../scheduling/schedule.js";
import type { Cell, Scene } from "../page/frames.js";
import type { Progress } from "./reporter.js";

/** A scene before its requests are described. One is taken for every decision, so it holds only references. */
export interface Shot extends Omit<Scene, "cells"> {
  readonly entries: readonly Entry[];
}

const STABLE_CELLS = 16;
const UNSTABLE_CELLS = 24;
const LONGEST_NAME = 80;
const STALE_MS = 2000;

/** Takes pictures of one run's History. Their size, and so their cost, does not depend on the load. */
export class Camera {
  #stable: readonly Entry[] = [];
  readonly #rollbacks = new WeakMap<Entry, number>();
  readonly #peers = new Map<string, { progress: Progress; lep: number; readonly at: number }>();

  constructor(private readonly driver: Driver) {}

  heard(peer: string, progress: Progress): void {
    const { schedule } = this.driver;
    if (schedule.member(peer) === undefined) return;
    const outdated = progress.instance < schedule.instance;
    const lep = outdated ? schedule.clip(progress.instance, progress.lep) : progress.lep;
    this.#peers.set(peer, { progress, lep, at: performance.now() });
  }

  /** What the peer last said, unless it has fallen silent. */
  reportOf(peer: string): Progress | undefined {
    const known = this.#peers.get(peer);
    if (known === undefined || performance.now() - known.at > STALE_MS || this.driver.suspects(peer)) return undefined;
    return { ...known.progress, lep: known.lep };
  }

  /** Every replica that learns this decision loses what it ran from the first changed position on. */
  decided(instance: number, { stable, firstChanged }: Applied): void {
    if (stable.length > 0) this.#stable = [...this.#stable, ...stable.slice(-STABLE_CELLS)].slice(-STABLE_CELLS);
    for (const peer of this.#peers.values()) {
      if (peer.progress.instance < instance) peer.lep = Math.min(peer.lep, firstChanged - 1);
    }
  }

  undone(entries: readonly Entry[]): void {
    for (const entry of entries) this.#rollbacks.set(entry, (this.#rollbacks.get(entry) ?? 0) + 1);
  }

  leps(ownLep: number = this.driver.scheduler.lep): Scene["leps"] {
    return this.driver.members.map(({ id }) => {
      const self = id === this.driver.settings.self.id;
      return { id, self, lep: self ? ownLep : this.reportOf(id)?.lep };
    });
  }

  shoot(ownLep?: number): Shot {
    const { gep, end, unstable } = this.driver.history;
    const entries = [...this.#stable, ...unstable.slice(0, UNSTABLE_CELLS)];
    return { gep, end, first: gep - this.#stable.length + 1, entries, leps: this.leps(ownLep) };
  }

  develop({ entries, ...shot }: Shot): Scene {
    return { ...shot, cells: entries.map((entry) => this.cellOf(entry)) };
  }

  cellOf(entry: Entry): Cell {
    const { priority, clientId, body } = entry.request;
    // A call's encoding starts with its method. Its metadata and messages never reach the console.
    const method = text.read(new Reader(body)).replace(/^.*[/:]/, "");
    const rollbacks = this.#rollbacks.get(entry) ?? 0;
    return { serial: entry.serial, priority, client: clientId.slice(0, LONGEST_NAME), method, rollbacks };
  }
}
