// A preloaded module, such as a tracing set-up, must meet the service's thread and must not take a handler process's
// main thread for the replica's. So a replica's Node flags are split between the two.

const PRELOAD = /^(--import|--require|-r|--loader|--experimental-loader)(=|$)/;
const PRELOAD_IN_TEXT = /(^|\s)(--import|--require|-r|--loader|--experimental-loader)(=|\s+)("(\\.|[^"])*"|\S+)/g;
/** These say what to run, or claim a port. */
const NOT_INHERITED =
  /^(-e|-p|-pe|--eval|--print|--input-type|--inspect[\w-]*|--debug-port|--test[\w-]*|--watch[\w-]*)(=|$)/;

export interface NodeFlags {
  readonly preloads: readonly string[];
  readonly others: readonly string[];
}

export function splitFlags(flags: readonly string[]): NodeFlags {
  const preloads: string[] = [];
  const others: string[] = [];
  let list: string[] | undefined;
  for (const word of flags) {
    // A word without a dash is the value of the flag before it.
    if (word.startsWith("-")) list = PRELOAD.test(word) ? preloads : NOT_INHERITED.test(word) ? undefined : others;
    list?.push(word);
  }
  return { preloads, others };
}

export function withoutPreloads(nodeOptions: string): string {
  return nodeOptions.replace(PRELOAD_IN_TEXT, "").replace(/(^|\s)--inspect\S*/g, "");
}
