import { randomUUID } from "node:crypto";
import { UserError } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import { suggest } from "../config/problems.js";

/** What one call's placeholders draw on. */
export interface Turn {
  /** The call's number within its client, from 1. */
  readonly seq: number;
  /** In a closed loop, the number of the caller, from 1. In an open loop every call is a new one. */
  readonly user: number;
  random(): number;
}

export type Template<T> = (turn: Turn) => T;

/** Each takes a placeholder's arguments, and returns nothing if they are wrong. */
const PLACEHOLDERS: Readonly<Record<string, { usage: string; make(args: string[]): Template<unknown> | undefined }>> = {
  seq: { usage: "{{seq}}", make: (args) => (args.length === 0 ? (turn) => turn.seq : undefined) },
  user: { usage: "{{user}}", make: (args) => (args.length === 0 ? (turn) => turn.user : undefined) },
  uuid: { usage: "{{uuid}}", make: (args) => (args.length === 0 ? () => randomUUID() : undefined) },
  now: { usage: "{{now}}", make: (args) => (args.length === 0 ? () => Date.now() : undefined) },
  int: {
    usage: "{{int MIN MAX}}",
    make(args) {
      const [min = Number.NaN, max = Number.NaN] = args.map(Number);
      if (args.length !== 2 || !Number.isSafeInteger(min) || !Number.isSafeInteger(max) || min > max) return undefined;
      return (turn) => min + Math.floor(turn.random() * (max - min + 1));
    },
  },
  pick: {
    usage: "{{pick WORD WORD ...}}",
    make: (words) => (words.length > 0 ? (turn) => words[Math.floor(turn.random() * words.length)] : undefined),
  },
  text: {
    usage: "{{text LENGTH}}",
    make(args) {
      const length = Number(args.join(" "));
      if (!Number.isInteger(length) || length < 1 || length > 2 * LIMITS.requestBytes) return undefined;
      return (turn) => "".padEnd(length, turn.random().toString(36).slice(2) || "0");
    },
  },
  env: {
    usage: "{{env NAME}}",
    make([name, ...rest]) {
      if (name === undefined || rest.length > 0) return undefined;
      const value = process.env[name];
      if (value === undefined) throw new UserError(`the environment variable ${name} is not set; set it`);
      return () => value;
    },
  },
};

export function compileTemplate(text: string): Template<string> {
  const parts = text.split(/\{\{(.*?)\}\}/).map((part, index) => (index % 2 === 0 ? () => part : placeholder(part)));
  return (turn) => parts.reduce((filled, part) => filled + part(turn), "");
}

function placeholder(inside: string): Template<unknown> {
  const [name = "", ...args] = inside.trim().split(/\s+/);
  const known = Object.hasOwn(PLACEHOLDERS, name) ? PLACEHOLDERS[name] : undefined;
  if (!known) throw new UserError(`unknown placeholder {{${name}}}; ${suggest(name, Object.keys(PLACEHOLDERS))}`);
  const template = known.make(args);
  if (!template) throw new UserError(`write {{${inside}}} as ${known.usage}`);
  return template;
}

/** Mulberry32: numbers in [0, 1) that one seed repeats. */
export function seededRandom(seed: number): () => number {
  let state = seed | 0;
  return () => {
    state = (state + 0x6d2b79f5) | 0;
    let mixed = Math.imul(state ^ (state >>> 15), state | 1);
    mixed ^= mixed + Math.imul(mixed ^ (mixed >>> 7), mixed | 61);
    return ((mixed ^ (mixed >>> 14)) >>> 0) / 2 ** 32;
  };
}
