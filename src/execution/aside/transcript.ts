import { createHash } from "node:crypto";
import { LIMITS } from "../../base/limits.js";
import type { Answering } from "./answering.js";

/** What a step costs to keep, beyond its question. */
const STEP_BYTES = 256;

const digestOf = (seen: Buffer): string => createHash("sha256").update(seen).digest("base64");

/**
 * What a run has asked of the database, and been told. Its time and seed are fixed, so if it would be told the same
 * again, it is exactly where a fresh run would be.
 */
export class Transcript {
  bytes = 0;
  #steps: { readonly question: Buffer; readonly digest: string }[] = [];

  /** False once it has passed its bound. */
  get isWhole(): boolean {
    return this.bytes <= LIMITS.transcriptBytes;
  }

  add(question: Buffer, seen: Buffer): void {
    if (!this.isWhole) return;
    this.bytes += STEP_BYTES + question.length;
    if (this.isWhole) this.#steps.push({ question: Buffer.from(question), digest: digestOf(seen) });
    else this.#steps = [];
  }

  /** Does it all again on the state as it is now, up to the first answer that differs. True if none does. */
  replay(answering: Answering): boolean {
    const isSame = (question: Buffer, digest: string): boolean => {
      const answered = answering.answer(question);
      return answered !== undefined && digestOf(answered.seen) === digest;
    };
    return this.isWhole && this.#steps.every(({ question, digest }) => isSame(question, digest));
  }
}
