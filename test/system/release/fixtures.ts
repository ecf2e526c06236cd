import { fileURLToPath } from "node:url";

/** The ledger in the fixtures. The client "ann", of priority 2, appended each with the encoded text for its request id. */
export const LINES = ["first", "zwölf 十二", "only in the log", "last"];

/** The data directory of replica "a", the only one of cluster "test". */
export const FILES = ["replica.db", "log.db", "state.db"];

export const fixture = (name) => fileURLToPath(new URL(`fixtures/${name}`, import.meta.url));
