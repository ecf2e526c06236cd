import { readFileSync } from "node:fs";
import { dirname, join, relative } from "node:path";
import { filesUnder, typeScriptProjectOf } from "../service/project-build.js";

/** Their state is in private variables, which nothing can undo with a request. Each has a form without any. */
const STATEFUL = [
  {
    name: "nanoid",
    use: /\b(nanoid|customAlphabet)\s*(\(|as\b|:)/,
    advice: "keeps a pool of random bytes; write const nanoid = customRandom(urlAlphabet, 21, randomBytes)",
  },
  {
    name: "uuid",
    use: /\bv[167]\b/,
    advice: "keeps a counter in v1(), v6() and v7(); write v7({ random: randomBytes(16) })",
  },
  { name: "ulid", use: /\bmonotonicFactory\b/, advice: "keeps a counter in monotonicFactory(); write ulid()" },
];

const IN_GENERAL =
  "Look for a variable that outlives a request, such as a cache, and for input from outside the database.";

/** What to change in a service's source, once a handler has given two results for one call. */
export function adviceOnState(service: string): string[] {
  const project = typeScriptProjectOf(service);
  try {
    return [
      ...filesUnder(project ? join(project, "src") : dirname(service), /\.[cm]?[jt]s$/).flatMap(adviceOn),
      IN_GENERAL,
    ];
  } catch {
    // A folder that is too large to search, or a file that went meanwhile, must not hide the finding.
    return [IN_GENERAL];
  }
}

function adviceOn(file: string): string[] {
  const text = readFileSync(file, "utf8");
  const used = STATEFUL.filter(({ name, use }) => new RegExp(`["']${name}["']`).test(text) && use.test(text));
  return used.map(({ name, advice }) => `${relative(".", file)}: ${name} ${advice}`);
}
