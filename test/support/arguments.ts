import { InvalidArgumentError } from "commander";
import { parse } from "yaml";

// Parsers for the flags of the benchmarks and the chaos run.

export const numberFrom = (min, max) => (text) => {
  if (Number(text) >= min && Number(text) <= max) return Number(text);
  throw new InvalidArgumentError(`Give a number from ${min} to ${max}.`);
};

export const oneOf = (names) => (text) => {
  if (names.includes(text)) return text;
  throw new InvalidArgumentError(`Choose from ${names.join(", ")}.`);
};

export const listOf = (parseItem) => (text) => text.split(",").map((item) => parseItem(item.trim()));

/** Adds `detector.kind=phi`, or any other configuration key, to the settings so far. */
export function addSetting(text, settings) {
  const [, path, value] = /^([\w.]+)=(.*)$/.exec(text) ?? [];
  if (path === undefined) throw new InvalidArgumentError("Write KEY=VALUE, such as detector.kind=phi.");
  const put = (into, [key, ...rest]) => ({ ...into, [key]: rest.length > 0 ? put(into?.[key], rest) : parse(value) });
  return put(settings, path.split("."));
}

/** Turns a signal into an exit, so that handlers of "exit" clean up. */
export function exitOnSignals() {
  for (const signal of ["SIGINT", "SIGTERM", "SIGHUP"]) process.once(signal, () => process.exit(1));
}
