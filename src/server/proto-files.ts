import { existsSync, readFileSync } from "node:fs";
import { createRequire } from "node:module";
import { dirname, relative, resolve, sep } from "node:path";
import protobuf from "protobufjs";
import type { ProtoFiles } from "../service/protos.js";

/** One .proto file, parsed by itself, so that nothing of it is merged with its package. */
export interface ProtoFile {
  /** As other files import it. */
  name: string;
  readonly package: string;
  /** proto2, proto3, or the year of an edition. */
  readonly syntax: string;
  readonly root: protobuf.Root;
  readonly imports: { readonly file: ProtoFile; readonly modifier: string | undefined }[];
}

const STRING = String.raw`"(?:\\.|[^"\\\n])*"|'(?:\\.|[^'\\\n])*'`;
const COMMENT = new RegExp(String.raw`(${STRING})|//.*|/\*[^]*?\*/`, "g");
const DEFAULT = new RegExp(String.raw`${STRING}|([[,]\s*default\s*=\s*)((?:(?:${STRING})\s*)+|[^\s,\]]+)`, "g");
const IMPORT = new RegExp(String.raw`${STRING}|\bimport\s*(public|weak)?\s*(${STRING})`, "g");
const SYNTAX = /^\s*(?:syntax|edition)\s*=\s*["'](\w+)/;
const WELL_KNOWN = /google\/protobuf\/\w+\.proto$/;

/** The files, and all that they import. It finds them as proto-loader does. */
export function parseProtoFiles({ files, includeDirs }: ProtoFiles): ProtoFile[] {
  const parsed = new Map<string, ProtoFile>();
  const imported = new Set<ProtoFile>();
  const find = (name: string, dirs = includeDirs): string | undefined =>
    dirs.map((dir) => resolve(dir, name)).find((path) => existsSync(path));
  const isFree = (name: string): boolean => [...parsed.values()].every((file) => file.name !== name);

  function load(path: string, name: string): ProtoFile {
    const known = parsed.get(path);
    if (known !== undefined) return known;
    const source = path === name ? bundledSource(name) : readFileSync(path, "utf8");
    const text = source?.replace(COMMENT, (_, string) => string ?? " ");
    const file = { ...(text === undefined ? bundled(name) : parse(text)), name: isFree(name) ? name : path.slice(1) };
    parsed.set(path, file);
    for (const [, modifier, quoted] of text?.matchAll(IMPORT) ?? []) {
      if (quoted === undefined) continue;
      const target = quoted.slice(1, -1);
      const wellKnown = WELL_KNOWN.exec(target)?.[0];
      const isBundled = wellKnown !== undefined && wellKnown in protobuf.common;
      const found = isBundled ? wellKnown : find(target, [...includeDirs, dirname(path)]);
      if (found === undefined) continue;
      const other = load(found, isBundled ? wellKnown : target);
      if (!imported.has(other) && !isBundled && isFree(target)) other.name = target;
      imported.add(other);
      file.imports.push({ file: other, modifier });
    }
    return file;
  }

  for (const path of files) {
    const names = includeDirs.map((dir) => relative(dir, path).replaceAll(sep, "/"));
    load(path, names.find((name) => !name.startsWith("../") && find(name) === path) ?? path.slice(1));
  }
  return [...parsed.values()];
}

/** A default reaches the parser as the hex of its literal, since it would round large numbers and garble escapes. */
function parse(text: string): Omit<ProtoFile, "name"> {
  const protectedText = text.replace(DEFAULT, (match, start?: string, literal = "") =>
    start === undefined ? match : `${start}"${Buffer.from(literal).toString("hex")}"`,
  );
  const { root, package: name = "" } = protobuf.parse(protectedText, { keepCase: true });
  return { root, package: name, syntax: SYNTAX.exec(text)?.[1] ?? "proto2", imports: [] };
}

/** A field's default as a descriptor has it. */
export function defaultOf({ options, type }: protobuf.Field): string | undefined {
  if (options?.default === undefined) return undefined;
  const literal = Buffer.from(options.default, "hex").toString().trim();
  const [, sign, digits] = /^(-?)(0x[\da-f]+|0[0-7]+)$/i.exec(literal) ?? [];
  if (digits !== undefined) return `${sign}${BigInt(digits.replace(/^0(?=\d)/, "0o"))}`;
  if (!/^["']/.test(literal)) return literal;
  const escaped = Array.from(literal.matchAll(new RegExp(STRING, "g")), ([part]) => part.slice(1, -1)).join("");
  return type === "bytes" ? escaped : unescaped(escaped);
}

function unescaped(text: string): string {
  const bytesOf = (part: string): string => Buffer.from(part).toString("latin1");
  const bytes = bytesOf(text).replace(/\\([0-7]{1,3}|[xX][\da-fA-F]{1,2}|u.{4}|U.{8}|.)/g, (_, code: string) => {
    if (/^[0-7]/.test(code)) return String.fromCharCode(Number.parseInt(code, 8));
    if (code.length === 1) return "\x07\b\f\n\r\t\v"["abfnrtv".indexOf(code)] ?? code;
    const number = Number.parseInt(code.slice(1), 16);
    return /^x/i.test(code) ? String.fromCharCode(number) : bytesOf(String.fromCodePoint(number));
  });
  return Buffer.from(bytes, "latin1").toString();
}

/** protobufjs has the text of a few well-known files, and the others only as JSON. */
function bundledSource(name: string): string | undefined {
  const path = resolve(dirname(createRequire(import.meta.url).resolve("protobufjs/package.json")), name);
  return existsSync(path) ? readFileSync(path, "utf8") : undefined;
}

function bundled(name: string): Omit<ProtoFile, "name"> {
  // That JSON has the fields in camel case.
  const json = JSON.stringify(protobuf.common.get(name)).replace(/"(?!keyType)([a-z]+)([A-Z][a-z]+)"/g, (_, one, two) =>
    JSON.stringify(`${one}_${two.toLowerCase()}`),
  );
  return { root: protobuf.Root.fromJSON(JSON.parse(json)), package: "google.protobuf", syntax: "proto3", imports: [] };
}
