import { selectDetector } from "../../../src/detection/select.js";

/** The option of a World that gives every replica the detector which `kind` names in a configuration. */
export function withDetector(kind: string) {
  return {
    newDetector: ({ id, world }) => selectDetector({ ...world.tuning, kind }, { id, clock: () => world.timeline.now }),
  };
}
