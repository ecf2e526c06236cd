import { isUtf8 } from "node:buffer";
import { readFileSync } from "node:fs";
import { messageOf, UserError } from "../base/errors.js";

/** Bytes 0x80 to 0x9f. Some releases of Node decode "windows-1252" as Latin-1, which lacks them. */
const WINDOWS_1252 = "€\x81‚ƒ„…†‡ˆ‰Š‹Œ\x8dŽ\x8f\x90‘’“”•–—˜™š›œ\x9džŸ";
/** What Western text does not contain, but UTF-8 and other code pages do once they are read as Windows-1252. */
const NOT_WESTERN = /[\x81\x8d\x8f\x90\x9dƒ†‡ˆ‰˜]|[¡-ÿ]{4}|[a-z][‚„ŽŠŸŒ]|\p{L}[¡-¬¯-³µ¶¸-¿“”•…‹›™]\p{L}/u;
const UTF8_SEQUENCE = /[\xc2-\xdf][\x80-\xbf]|[\xe0-\xf4][\x80-\xbf]{2}/;
const READ_FAILURES: Readonly<Record<string, string>> = {
  ENOENT: "there is no such file",
  EISDIR: "this is a folder, not a file",
  EACCES: "you have no permission to read it",
};

/** Reads a file that a person saved: UTF-8, UTF-16 or Windows-1252. Lines end in \n, and no BOM is left. */
export function readTextFile(file: string): string {
  let data: Buffer;
  try {
    data = readFileSync(file);
  } catch (error) {
    throw new UserError(`${file}: ${READ_FAILURES[(error as NodeJS.ErrnoException).code ?? ""] ?? messageOf(error)}`);
  }
  const text = decode(data, file).replace(/^\uFEFF+/, "");
  if (text.includes("\0")) throw new UserError(`${file}: this is not a text file; save it as plain text in UTF-8`);
  return text.replace(/\r*\n|\r/g, "\n");
}

function decode(data: Buffer, file: string): string {
  const utf16 = utf16OrderOf(data);
  if (utf16 === undefined) return isUtf8(data) ? data.toString() : decodeWindows1252(data, file);
  try {
    return new TextDecoder(utf16, { fatal: true }).decode(data);
  } catch {
    throw new UserError(`${file}: the file starts as UTF-16 but is cut short or damaged; save it again in UTF-8`);
  }
}

function utf16OrderOf([first, second]: Buffer): "utf-16le" | "utf-16be" | undefined {
  if ((first === 0xff && second === 0xfe) || (first !== 0 && second === 0)) return "utf-16le";
  if ((first === 0xfe && second === 0xff) || (first === 0 && second !== 0)) return "utf-16be";
  return undefined;
}

function decodeWindows1252(data: Buffer, file: string): string {
  const bytes = data.toString("latin1");
  if (bytes.includes("\0")) return bytes;
  const lines = bytes.split(/\r*\n|\r/).map((raw, index) => {
    const line = raw.replace(/[\x80-\x9f]/g, (byte) => WINDOWS_1252.charAt(byte.charCodeAt(0) - 0x80));
    if (!UTF8_SEQUENCE.test(raw) && !NOT_WESTERN.test(line)) return line;
    const cause = "the file is not all UTF-8, and this line does not read as Windows-1252";
    throw new UserError(`${file}:${index + 1}: ${cause}; save the file in UTF-8`);
  });
  return lines.join("\n");
}
