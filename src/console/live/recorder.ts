import type { Driver } from "../../driver/driver.js";
import type { DriverEvent } from "../../driver/ports.js";
import { BACKGROUND_PRIORITY } from "../../scheduling/decision.js";
import type { Entry } from "../../scheduling/history.js";
import type { Applied } from "../../scheduling/schedule.js";
import type { ReplayFrame, Step } from "../page/frames.js";
import type { Camera, Shot } from "./camera.js";

interface Overtaking {
  readonly at: number;
  readonly position: number;
  readonly overtaker: Entry;
  readonly displaced: Entry;
  readonly before: Shot;
  readonly after: Shot;
}

interface Recording extends Overtaking {
  readonly undone: number;
  readonly steps: Step[];
}

/** A displaced request may wait for a long time. The replay then ends without its second run. */
const LONGEST_MS = 4000;
/** Nobody can follow more replays than this allows. */
const GAP_MS = 1000;

/**
 * Catches requests overtaking others, which is over in milliseconds, and keeps the scenes that tell the story.
 * It follows two at a time: one that cost this replica a rollback and one that did not, so neither hides the other.
 */
export class Recorder {
  #last: Shot;
  /** Whether it caused a rollback is known only once the driver has followed the decision. */
  #pending: Overtaking | undefined;
  readonly #tracks = { plain: new Track(), rollback: new Track() };
  #finished: ReplayFrame[] = [];

  constructor(
    private readonly driver: Driver,
    private readonly camera: Camera,
  ) {
    this.#last = camera.shoot();
  }

  observe(event: DriverEvent): void {
    if (event.type === "undone") this.#begin(event.entries);
    else if (event.type === "decided") this.#decided(event.instance, event.applied);
  }

  /** Looks at progress between decisions. Returns the replays that are complete. */
  sample(): ReplayFrame[] {
    this.#begin([]);
    for (const track of Object.values(this.#tracks)) {
      const { recording } = track;
      if (recording === undefined) continue;
      const shot = this.camera.shoot();
      const executed = shot.entries.slice(0, Math.max(0, this.driver.scheduler.lep - shot.first + 1));
      if (recording.steps.length === 2 && executed.includes(recording.overtaker))
        this.#add(recording, "executed", shot);
      if (performance.now() - recording.at > LONGEST_MS) this.#finish(track, recording);
    }
    return this.#finished.splice(0);
  }

  #decided(instance: number, applied: Applied): void {
    this.#begin([]);
    const position = applied.firstChanged;
    const before = { ...this.#last, leps: this.camera.leps() };
    this.camera.decided(instance, applied);
    const after = this.camera.shoot(Math.min(this.driver.scheduler.lep, position - 1));
    this.#last = after;
    for (const track of Object.values(this.#tracks)) this.#follow(track, applied, after);

    const displaced = before.entries[position - before.first];
    const overtaker = after.entries[position - after.first];
    if (displaced === undefined || overtaker === undefined || displaced === overtaker) return;
    if (displaced.request.priority === BACKGROUND_PRIORITY) return;
    if (applied.removed.some(({ entry }) => entry === displaced)) return;
    this.#pending = { at: performance.now(), position, overtaker, displaced, before, after };
  }

  #begin(undone: readonly Entry[]): void {
    const overtaking = this.#pending;
    this.#pending = undefined;
    const track = undone.length > 0 ? this.#tracks.rollback : this.#tracks.plain;
    const before = overtaking && overtaking.at >= track.freeAt && this.camera.develop(overtaking.before);
    this.camera.undone(undone);
    if (!overtaking || !before) return;
    const steps: Step[] = [
      { kind: "before", afterMs: 0, scene: before },
      { kind: "overtaken", afterMs: 0, scene: this.camera.develop(overtaking.after) },
    ];
    track.recording = { ...overtaking, undone: undone.length, steps };
    track.freeAt = Number.POSITIVE_INFINITY;
  }

  #follow(track: Track, { stable, removed }: Applied, shot: Shot): void {
    const { recording } = track;
    if (recording === undefined) return;
    const { overtaker, displaced } = recording;
    if (stable.includes(overtaker)) this.#add(recording, "stable", shot);
    if (stable.includes(displaced)) this.#add(recording, "resumed", shot);
    else if (removed.some(({ entry }) => entry === displaced)) this.#add(recording, "removed", shot);
    else return;
    this.#finish(track, recording);
  }

  #add({ at, steps }: Recording, kind: Step["kind"], shot: Shot): void {
    steps.push({ kind, afterMs: performance.now() - at, scene: this.camera.develop(shot) });
  }

  #finish(track: Track, { at, position, overtaker, displaced, undone, steps }: Recording): void {
    const now = performance.now();
    track.recording = undefined;
    track.freeAt = now + GAP_MS;
    const cells = { overtaker: this.camera.cellOf(overtaker), displaced: this.camera.cellOf(displaced) };
    this.#finished.push({ type: "replay", time: Date.now() - (now - at), position, ...cells, undone, steps });
  }
}

class Track {
  recording: Recording | undefined;
  freeAt = 0;
}
