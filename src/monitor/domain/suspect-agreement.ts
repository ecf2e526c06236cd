import type { Agreement, Estimates } from "../../agreement/agreement.js";

/** One agent's own view. A member in neither list is one that it does not watch or has not heard yet. */
export interface Opinion {
  readonly suspected: readonly string[];
  readonly alive: readonly string[];
  /** Its epoch, while it has no past on disk and asks to vote again. */
  readonly forgetful: number | undefined;
}

/** Each decision says everything, so the latest is all that an agent needs to catch up. */
export interface SuspectList {
  readonly instance: number;
  readonly suspects: readonly string[];
  /** For each agent that was taken back after losing its memory: its epoch then, and the instance that did it. */
  readonly readmitted: readonly { readonly id: string; readonly epoch: number; readonly instance: number }[];
}

interface SuspectView {
  readonly members: readonly string[];
  agreed(): SuspectList;
  opinion(): Opinion;
  isOutOfReach(id: string): boolean;
}

/** Datagrams get lost, so an unchanged opinion is repeated. */
const REPEAT_MS = 500;

/** E-GAF configured for a suspect list: it takes a majority to put a member on it, and a majority to take it off. */
export class SuspectAgreement implements Agreement<Opinion, SuspectList> {
  #told = "";
  #repeatAt = 0;

  constructor(private readonly view: SuspectView) {}

  get(now: number): Opinion | undefined {
    const opinion = this.view.opinion();
    const text = JSON.stringify(opinion);
    if (text === this.#told && now < this.#repeatAt) return undefined;
    this.#told = text;
    this.#repeatAt = now + REPEAT_MS;
    return opinion;
  }

  /** The channel keeps order, so the later opinion is the newer. */
  moreSignificant(_held: Opinion, next: Opinion): Opinion {
    return next;
  }

  combine(estimates: Estimates<Opinion>): SuspectList {
    const { members } = this.view;
    const agreed = this.view.agreed();
    const instance = agreed.instance + 1;
    const opinions = [...estimates].filter(([id]) => !this.view.isOutOfReach(id)).map(([, opinion]) => opinion);
    const mostSay = (list: "suspected" | "alive", id: string): boolean =>
      opinions.filter((opinion) => opinion[list].includes(id)).length > members.length / 2;
    return {
      instance,
      suspects: members.filter((id) =>
        agreed.suspects.includes(id) ? !mostSay("alive", id) : mostSay("suspected", id),
      ),
      readmitted: members.flatMap((id) => {
        const known = agreed.readmitted.find((entry) => entry.id === id);
        const epoch = estimates.get(id)?.forgetful;
        return epoch === undefined || epoch === known?.epoch ? (known ?? []) : { id, epoch, instance };
      }),
    };
  }

  worthDeciding(estimates: Estimates<Opinion>): boolean {
    const { instance, suspects, readmitted } = this.combine(estimates);
    return (
      suspects.join() !== this.view.agreed().suspects.join() || readmitted.some((one) => one.instance === instance)
    );
  }

  acceptable(): boolean {
    return true;
  }

  /** F counts majorities of all members, so a missing opinion can delay a change but not cause one. */
  excused(): boolean {
    return true;
  }

  early(): boolean {
    return false;
  }

  /** An opinion that no majority shares is rightly left undecided. */
  waiting(): boolean {
    return false;
  }

  resend(): void {
    this.#repeatAt = 0;
  }
}
