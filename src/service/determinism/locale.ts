import { type AnyFunction, replace, type Scope } from "./replace.js";

const LOCALE = "en-US";
const SERVICES = [
  "Collator",
  "DateTimeFormat",
  "DisplayNames",
  "DurationFormat",
  "ListFormat",
  "NumberFormat",
  "PluralRules",
  "RelativeTimeFormat",
  "Segmenter",
];

/** Ours goes last, because a locale that is not known falls back to that of the process. */
function withDefaults([locales, options]: unknown[], hasZone: boolean): unknown[] {
  const zoned = hasZone && (options as Intl.DateTimeFormatOptions | undefined)?.timeZone === undefined;
  return [
    locales === undefined ? LOCALE : [locales, LOCALE].flat(),
    zoned ? { ...(options as object), timeZone: "UTC" } : options,
  ];
}

function defaulting(scope: Scope, owner: object, names: readonly string[], localesAt: number, hasZone = false): void {
  const wrap = (original: AnyFunction): AnyFunction =>
    function (...parameters) {
      const rest = withDefaults(parameters.slice(localesAt), hasZone);
      return original.call(this, ...(localesAt === 0 ? [] : [parameters[0]]), ...rest);
    };
  for (const name of names) replace(owner, name, wrap, scope);
}

/** Makes the default locale en-US and the default zone UTC, whatever LANG and TZ say. */
export function fixLocale(scope?: Scope): void {
  const applies = scope ?? (() => true);
  const formats = Intl.DateTimeFormat.prototype;
  const atNow = (format: AnyFunction): AnyFunction =>
    function (date = Date.now()) {
      return format.call(this, date);
    };
  const boundFormat = Reflect.getOwnPropertyDescriptor(formats, "format")?.get as (this: unknown) => AnyFunction;
  Reflect.defineProperty(formats, "format", {
    get() {
      return applies() ? atNow(boundFormat.call(this)) : boundFormat.call(this);
    },
  });
  replace(formats, "formatToParts", atNow, scope);

  for (const name of SERVICES.filter((service) => service in Intl)) {
    const completed = (parameters: unknown[]): unknown[] =>
      applies() ? withDefaults(parameters, name === "DateTimeFormat") : parameters;
    const service = new Proxy(Reflect.get(Intl, name) as AnyFunction, {
      construct: (target, parameters, newTarget) => Reflect.construct(target, completed(parameters), newTarget),
      apply: (target, self, parameters) => Reflect.apply(target, self, completed(parameters)),
    });
    Reflect.set(Intl, name, service);
  }
  defaulting(scope, Date.prototype, ["toLocaleString", "toLocaleDateString", "toLocaleTimeString"], 0, true);
  defaulting(scope, Number.prototype, ["toLocaleString"], 0);
  defaulting(scope, BigInt.prototype, ["toLocaleString"], 0);
  defaulting(scope, String.prototype, ["toLocaleLowerCase", "toLocaleUpperCase"], 0);
  defaulting(scope, String.prototype, ["localeCompare"], 1);
  const temporal: object = Reflect.get(globalThis, "Temporal") ?? {};
  for (const name of Object.getOwnPropertyNames(temporal)) {
    const { prototype = {} } = Reflect.get(temporal, name);
    if (Object.hasOwn(prototype, "toLocaleString"))
      defaulting(scope, prototype, ["toLocaleString"], 0, name === "Instant");
  }
}
