import { syncBuiltinESMExports } from "node:module";
import { currentRun } from "../../state/run.js";
import { fixClock, fixTemporal, fixZone } from "./clock.js";
import { fixLocale } from "./locale.js";
import { seedRandomness } from "./randomness.js";
import type { Scope } from "./replace.js";

const inHandler = (): boolean => currentRun() !== undefined;
let isShared = false;
let borrowers = 0;
let giveBack = (): void => {};

function fixAllButDate(scope?: Scope): void {
  fixZone(scope);
  fixTemporal(scope);
  fixLocale(scope);
  seedRandomness();
  syncBuiltinESMExports();
}

/** Makes time, zone, locale and randomness equal on every replica, for a thread that only the service uses. */
export function fixBuiltIns(): void {
  fixClock();
  fixAllButDate();
}

/** The same for handlers alone, on a thread that they share. `Date` needs `withFixedDate` too. */
export function fixBuiltInsInHandlers(): void {
  if (!isShared) fixAllButDate(inHandler);
  isShared = true;
}

/** `Date` is only borrowed, because a test's fake timers replace it and put it back. */
export async function withFixedDate<T>(action: () => Promise<T>): Promise<T> {
  if (borrowers++ === 0) {
    const [outer, outerConstructor] = [Date, Date.prototype.constructor];
    fixClock(inHandler);
    const fixed = Date;
    giveBack = () => {
      outer.prototype.constructor = outerConstructor;
      if (Date === fixed) globalThis.Date = outer;
    };
  }
  try {
    return await action();
  } finally {
    if (--borrowers === 0) giveBack();
  }
}
