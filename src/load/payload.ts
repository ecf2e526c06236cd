import { randomUUID } from "node:crypto";
import protobuf from "protobufjs";
import { messageOf, UserError } from "../base/errors.js";
import { LIMITS } from "../base/limits.js";
import { type KeyPath, type Problem, suggest } from "../config/problems.js";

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

function compileTemplate(text: string): Template<string> {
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

export interface PayloadOptions {
  /** Recorded requests are sent as they are, whatever braces they contain. */
  readonly placeholders: boolean;
  blame(problem: Problem): Error;
}

/**
 * Turns a user's data into encoded messages. protobufjs alone would drop a misspelt field and send 0 for "abc",
 * and the run would measure something else than was meant.
 */
export function compilePayload(
  type: protobuf.Type,
  data: unknown,
  path: KeyPath,
  options: PayloadOptions,
): Template<Buffer> {
  const build = new Compiler(options).message(type, data ?? {}, path);
  return (turn) => type.encode(type.fromObject(build(turn))).finish() as Buffer;
}

/** Text with placeholders, converted on each use. `convert` throws for text that does not fit. */
export function compileText<T>(
  text: string,
  path: KeyPath,
  options: PayloadOptions,
  convert: (text: string) => T,
): Template<T> {
  const blamed = <R>(action: () => R): R => {
    try {
      return action();
    } catch (error) {
      throw options.blame({ path, message: messageOf(error) });
    }
  };
  if (!options.placeholders || !text.includes("{{")) {
    const value = blamed(() => convert(text));
    return () => value;
  }
  const fill = blamed(() => compileTemplate(text));
  // Both ends of every range are tried now, so that most mistakes show before the run.
  for (const draw of [0, 1 - 2 ** -32]) blamed(() => convert(fill({ seq: 1, user: 1, random: () => draw })));
  return (turn) => blamed(() => convert(fill(turn)));
}

class Compiler {
  constructor(private readonly options: PayloadOptions) {}

  message(type: protobuf.Type, data: unknown, path: KeyPath): Template<Record<string, unknown>> {
    const taken = new Map<unknown, string>();
    const fields = this.#entries(data, path, `the fields of ${type.name}`).flatMap(([key, value]) => {
      const field = this.#fieldNamed(type, key, [...path, key]);
      if (value === null) return [];
      const rival = taken.get(field.partOf ?? field);
      if (rival) throw this.#blame([...path, key], `only one of ${rival} and ${key} can be set; remove one`);
      taken.set(field.partOf ?? field, key);
      return [[field.name, this.#field(field, value, [...path, key])] as const];
    });
    return (turn) => Object.fromEntries(fields.map(([name, value]) => [name, value(turn)]));
  }

  /** customer_id and customerId are one field, as in protobuf's JSON. */
  #fieldNamed(type: protobuf.Type, key: string, path: KeyPath): protobuf.Field {
    const camel = protobuf.util.camelCase;
    const field =
      type.fieldsArray.find(({ name }) => name === key) ??
      type.fieldsArray.find(({ name }) => camel(name) === camel(key));
    if (field) return field.resolve() as protobuf.Field;
    const names = Object.keys(type.fields);
    throw this.#blame(path, `${type.name} has no such field; ${names.length > 0 ? suggest(key, names) : "remove it"}`);
  }

  #field(field: protobuf.Field, value: unknown, path: KeyPath): Template<unknown> {
    if (field instanceof protobuf.MapField) {
      const entries = this.#entries(value, path, "keys with values").map(([key, item]) => {
        const keyOf = compileText(key, [...path, key], this.options, (text) => scalarOf(field.keyType, text));
        return [keyOf, this.#single(field, item, [...path, key])] as const;
      });
      return (turn) => Object.fromEntries(entries.map(([key, item]) => [key(turn), item(turn)]));
    }
    if (!field.repeated) return this.#single(field, value, path);
    // Reflection shows a map as a list of entries.
    const isMap = field.resolvedType?.getOption("map_entry") && !Array.isArray(value);
    const list = isMap
      ? this.#entries(value, path, "keys with values").map(([key, item]) => ({ key, value: item }))
      : value;
    if (!Array.isArray(list)) throw this.#blame(path, "write a list");
    const items = list.map((item, index) => this.#single(field, item, [...path, index]));
    return (turn) => items.map((item) => item(turn));
  }

  #single({ type, resolvedType }: protobuf.FieldBase, value: unknown, path: KeyPath): Template<unknown> {
    if (resolvedType instanceof protobuf.Type) return this.message(resolvedType, value, path);
    if (typeof value === "object") throw this.#blame(path, 'write one value; a placeholder needs quotes: "{{seq}}"');
    if (Number.isInteger(value) && !Number.isSafeInteger(value) && !/^(float|double)$/.test(type)) {
      throw this.#blame(path, "a number this large loses digits; put it in quotes");
    }
    const convert = (text: string): unknown => (resolvedType ? enumValueOf(resolvedType, text) : scalarOf(type, text));
    return compileText(String(value), path, this.options, convert);
  }

  #entries(data: unknown, path: KeyPath, wanted: string): [string, unknown][] {
    if (typeof data === "object" && data !== null && !Array.isArray(data)) return Object.entries(data);
    throw this.#blame(path, `write ${wanted}`);
  }

  #blame(path: KeyPath, message: string): Error {
    return this.options.blame({ path, message });
  }
}

function enumValueOf({ name, values }: protobuf.Enum, text: string): number {
  const known = Object.entries(values).find(([label, number]) => label === text || String(number) === text);
  if (known) return known[1];
  throw new Error(`${name} has no value ${JSON.stringify(text)}; ${suggest(text, Object.keys(values))}`);
}

function scalarOf(type: string, text: string): unknown {
  if (type === "string") return text;
  const wrong = (wanted: string): Error => new Error(`write ${wanted}, not ${JSON.stringify(text.slice(0, 60))}`);
  if (type === "bytes") {
    if (!/^[\w+/-]*={0,2}$/.test(text)) throw wrong("bytes in base64");
    return Buffer.from(text, "base64");
  }
  if (type === "bool") {
    if (text !== "true" && text !== "false") throw wrong("true or false");
    return text === "true";
  }
  if (type === "float" || type === "double") {
    if (text.trim() === "" || (Number.isNaN(Number(text)) && text !== "NaN")) throw wrong("a number");
    return Number(text);
  }
  const bits = type.endsWith("64") ? 64 : 32;
  const whole = /^([-+]?\d+|0x[\da-f]+)$/i.test(text) ? BigInt(text) : undefined;
  const wrap = /^(uint|fixed)/.test(type) ? BigInt.asUintN : BigInt.asIntN;
  if (whole === undefined || wrap(bits, whole) !== whole) throw wrong(`a whole number that fits ${type}`);
  return bits === 64 ? whole.toString() : Number(whole);
}
