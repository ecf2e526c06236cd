/** Binary codecs that compose. Decoding checks every length and tag, and throws only DecodeError. */
export interface Codec<T> {
  write(out: Writer, value: T): void;
  read(from: Reader): T;
}

export class DecodeError extends Error {
  override readonly name = "DecodeError";
}

export class Writer {
  buffer = Buffer.allocUnsafeSlow(64 * 1024);
  length = 0;

  reserve(count: number): void {
    if (this.length + count <= this.buffer.length) return;
    const grown = Buffer.allocUnsafeSlow(Math.max(this.buffer.length * 2, this.length + count));
    this.buffer.copy(grown, 0, 0, this.length);
    this.buffer = grown;
  }
}

export class Reader {
  offset = 0;
  constructor(readonly buffer: Buffer) {}

  /** Moves past `count` bytes and returns where they start. */
  take(count: number): number {
    const start = this.offset;
    if (count > this.buffer.length - start) throw new DecodeError("the data ends too early");
    this.offset += count;
    return start;
  }
}

const idleWriters: Writer[] = [];
const KEPT_WRITER_BYTES = 1024 * 1024;
/** Below this, a loop beats a call into Node. */
const SHORT_BYTES = 96;

export function encode<T>(codec: Codec<T>, value: T): Buffer {
  const out = idleWriters.pop() ?? new Writer();
  out.length = 0;
  codec.write(out, value);
  const encoded = Buffer.allocUnsafe(out.length);
  if (out.length >= SHORT_BYTES) out.buffer.copy(encoded, 0, 0, out.length);
  else for (let index = 0; index < out.length; index++) encoded[index] = out.buffer[index] as number;
  if (out.buffer.length <= KEPT_WRITER_BYTES) idleWriters.push(out);
  return encoded;
}

/** Byte fields of the result are views of `data`, not copies. */
export function decode<T>(codec: Codec<T>, data: Uint8Array): T {
  const from = new Reader(Buffer.isBuffer(data) ? data : Buffer.from(data.buffer, data.byteOffset, data.length));
  const value = codec.read(from);
  if (from.offset !== data.length) throw new DecodeError("bytes are left over");
  return value;
}

/** Undefined for bytes that are not of this kind, as those of another release may be. */
export function tryDecode<T>(codec: Codec<T>, data: Uint8Array): T | undefined {
  try {
    return decode(codec, data);
  } catch (error) {
    if (error instanceof DecodeError) return undefined;
    throw error;
  }
}

/** A whole number from 0 to 2^53 - 1, seven bits to a byte. */
export const uint: Codec<number> = {
  write(out, value) {
    if (!Number.isSafeInteger(value) || value < 0) throw new RangeError(`${value} is not an unsigned integer`);
    out.reserve(8);
    let rest = value;
    for (; rest >= 128; rest = Math.floor(rest / 128)) out.buffer[out.length++] = (rest & 127) | 128;
    out.buffer[out.length++] = rest;
  },
  read(from) {
    const first = from.buffer[from.take(1)] as number;
    if (first < 128) return first;
    let value = first & 127;
    for (let scale = 128; scale <= 2 ** 49; scale *= 128) {
      const byte = from.buffer[from.take(1)] as number;
      value += (byte & 127) * scale;
      if (byte < 128 && value <= Number.MAX_SAFE_INTEGER) return value;
    }
    throw new DecodeError("a number is too large");
  },
};

export const bool: Codec<boolean> = {
  write: (out, value) => uint.write(out, value ? 1 : 0),
  read(from) {
    const value = uint.read(from);
    if (value > 1) throw new DecodeError("a flag is neither 0 nor 1");
    return value === 1;
  },
};

const NO_BYTES = Buffer.alloc(0);

export const bytes: Codec<Buffer> = {
  write(out, value) {
    uint.write(out, value.length);
    out.reserve(value.length);
    out.buffer.set(value, out.length);
    out.length += value.length;
  },
  read(from) {
    const start = from.take(uint.read(from));
    return start === from.offset ? NO_BYTES : from.buffer.subarray(start, from.offset);
  },
};

export const text: Codec<string> = {
  write(out, value) {
    if (value.length < SHORT_BYTES && writeAscii(out, value)) return;
    const length = Buffer.byteLength(value);
    uint.write(out, length);
    out.reserve(length);
    out.length += out.buffer.write(value, out.length);
  },
  read(from) {
    const start = from.take(uint.read(from));
    return start === from.offset ? "" : from.buffer.toString("utf8", start, from.offset);
  },
};

function writeAscii(out: Writer, value: string): boolean {
  out.reserve(value.length + 1);
  const { buffer, length } = out;
  for (let index = 0; index < value.length; index++) {
    const code = value.charCodeAt(index);
    if (code >= 128) return false;
    buffer[length + 1 + index] = code;
  }
  buffer[length] = value.length;
  out.length += value.length + 1;
  return true;
}

/** The same bytes as `inner`, for a field that seldom differs from one value to the next. Equal ones are decoded once. */
export function repeating<T extends string | Buffer>(inner: Codec<T>): Codec<T> {
  let last: { readonly encoded: Buffer; readonly value: T } | undefined;
  return {
    write: inner.write,
    read(from) {
      const start = from.offset;
      if (last !== undefined && startsWith(from.buffer, start, last.encoded)) {
        from.offset += last.encoded.length;
        return last.value;
      }
      const value = inner.read(from);
      if (from.offset - start > SHORT_BYTES) return value;
      const encoded = Buffer.from(from.buffer.subarray(start, from.offset));
      last = { encoded, value: typeof value === "string" ? value : decode(inner, encoded) };
      return value;
    },
  };
}

function startsWith(buffer: Buffer, offset: number, prefix: Buffer): boolean {
  for (let index = 0; index < prefix.length; index++) if (buffer[offset + index] !== prefix[index]) return false;
  return true;
}

export function list<T>(item: Codec<T>): Codec<readonly T[]> {
  return generate(
    { item, uint, readCount },
    "uint.write(out, value.length); for (let index = 0; index < value.length; index++) item.write(out, value[index]);",
    "const value = []; for (let left = readCount(from); left > 0; left--) value.push(item.read(from)); return value;",
  );
}

function readCount(from: Reader): number {
  const count = uint.read(from);
  if (count > from.buffer.length - from.offset) throw new DecodeError("a list is longer than the data");
  return count;
}

export function optional<T>(inner: Codec<T>): Codec<T | undefined> {
  return generate(
    { inner, bool },
    "bool.write(out, value !== undefined); if (value !== undefined) inner.write(out, value);",
    "return bool.read(from) ? inner.read(from) : undefined;",
  );
}

type Fields<T> = { readonly [K in keyof T]-?: Codec<T[K]> };

/** Fields are written in the order given, without names: changing that order changes the format. */
export function struct<T>(fields: Fields<T>): Codec<T> {
  return compile(fields, {});
}

function compile<T>(fields: object, constants: object): Codec<T> {
  const names = Object.keys(fields).map((name) => JSON.stringify(name));
  const writes = names.map((name, index) => `c${index}.write(out, value[${name}]);`);
  const reads = [
    ...Object.entries(constants).map((entry) => entry.map((part) => JSON.stringify(part)).join(":")),
    ...names.map((name, index) => `${name}: c${index}.read(from)`),
  ];
  const parts = Object.fromEntries(Object.values(fields).map((codec, index) => [`c${index}`, codec]));
  return generate(parts, writes.join(" "), `return { ${reads.join(", ")} };`);
}

let generated = 0;

/**
 * Each codec gets code of its own, from text that is in our source. One shared loop is several times slower, and
 * V8 then moves every decoded value to the old generation as soon as one kind of them lives long.
 */
function generate<T>(parts: object, write: string, read: string): Codec<T> {
  // The number keeps V8 from sharing the code of equal texts.
  const source = `/* ${generated++} */ return { write(out, value) { ${write} }, read(from) { ${read} } };`;
  return new Function(...Object.keys(parts), source)(...Object.values(parts));
}

/** A variant's tag is its place in `variants`, so new ones go last. */
export function union<T extends { readonly type: string }>(
  variants: { readonly [K in T["type"]]: Fields<Omit<Extract<T, { type: K }>, "type">> },
): Codec<T> {
  const types = Object.keys(variants) as T["type"][];
  const codecs = types.map((type) => compile<T>(variants[type], { type }));
  return {
    write(out, value) {
      const tag = types.indexOf(value.type);
      uint.write(out, tag);
      codecs[tag]?.write(out, value);
    },
    read(from) {
      const tag = uint.read(from);
      const codec = codecs[tag];
      if (codec === undefined) throw new DecodeError(`unknown variant ${tag}`);
      return codec.read(from);
    },
  };
}

export function oneOf<const T extends string>(...names: readonly T[]): Codec<T> {
  return {
    write: (out, value) => uint.write(out, names.indexOf(value)),
    read(from) {
      const name = names[uint.read(from)];
      if (name === undefined) throw new DecodeError(`expected one of ${names.join(", ")}`);
      return name;
    },
  };
}

/** Remembers each immutable value's bytes, for values that go to several peers and to the disk. */
export function encodedOnce<T extends object>(inner: Codec<T>): Codec<T> {
  const known = new WeakMap<T, Buffer>();
  return {
    write(out, value) {
      const encoded = known.get(value) ?? encode(inner, value);
      known.set(value, encoded);
      bytes.write(out, encoded);
    },
    read(from) {
      const encoded = bytes.read(from);
      const value = decode(inner, encoded);
      known.set(value, encoded);
      return value;
    },
  };
}
