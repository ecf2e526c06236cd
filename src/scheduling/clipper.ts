/**
 * A claim "executed up to e" is about one version of History. Later versions may have changed positions under it,
 * and only the part before the first such change is still true.
 */
export class Clipper {
  /** Both fields rise along the list: a change hides the earlier ones at or after its position. */
  readonly #changes: { readonly version: number; readonly position: number }[];

  /** Claims from before `version` count for nothing. */
  constructor(version: number) {
    this.#changes = [{ version, position: 1 }];
  }

  changed(version: number, position: number): void {
    while ((this.#changes.at(-1)?.position ?? 0) >= position) this.#changes.pop();
    this.#changes.push({ version, position });
  }

  /** Keeps the list short. From now on, a result at or below `position` may be lower than it could be. */
  settled(position: number): void {
    while ((this.#changes[1]?.position ?? Number.POSITIVE_INFINITY) <= position + 1) this.#changes.shift();
  }

  clip(version: number, executed: number): number {
    const change = this.#changes.find((candidate) => candidate.version > version);
    return change === undefined ? executed : Math.min(executed, change.position - 1);
  }
}
