import { existsSync, readFileSync } from "node:fs";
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
