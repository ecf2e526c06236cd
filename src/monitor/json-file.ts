import { existsSync, readFileSync } from "node:fs";
import { open, rename, writeFile } from "node:fs/promises";
import { dirname } from "node:path";
import { z } from "zod";
import { messageOf, UserError } from "../base/errors.js";

/** Returns nothing if there is no such file. */
export function readStored<T>(file: string, schema: z.ZodType<T>): T | undefined {
  try {
    return existsSync(file) ? schema.parse(JSON.parse(readFileSync(file, "utf8"))) : undefined;
  } catch (error) {
    const isContent = error instanceof z.ZodError || error instanceof SyntaxError;
    const cause = isContent ? "it is damaged or of another version" : messageOf(error);
    throw new UserError(`cannot read ${file}: ${cause}; move it away to start without it`);
  }
}

/** Replaces the file whole. Never synchronous: an agent that waited for a slow disk would lose its lease. */
export async function store(file: string, content: unknown): Promise<void> {
  await writeFile(`${file}.new`, JSON.stringify(content), { mode: 0o600, flush: true });
  await rename(`${file}.new`, file);
  const folder = await open(dirname(file));
  await folder.sync().finally(() => folder.close());
}
