import { type AnyFunction, replace } from "./replace.js";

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

function defaulting(owner: object, names: readonly string[], localesAt: number): void {
  for (const name of names) {
    replace(owner, name, (original) => {
      return function (...parameters) {
        const rest = withDefaults(parameters.slice(localesAt), owner === Date.prototype);
        return original.call(this, ...(localesAt === 0 ? [] : [parameters[0]]), ...rest);
      };
    });
  }
}

/** Makes this thread's default locale en-US and its default zone UTC, whatever LANG and TZ say. */
export function fixLocale(): void {
  const formats = Intl.DateTimeFormat.prototype;
  const atNow = (format: AnyFunction): AnyFunction =>
    function (date = Date.now()) {
      return format.call(this, date);
    };
  const boundFormat = Reflect.getOwnPropertyDescriptor(formats, "format")?.get as (this: unknown) => AnyFunction;
  Reflect.defineProperty(formats, "format", {
    get() {
      return atNow(boundFormat.call(this));
    },
  });
  replace(formats, "formatToParts", atNow);

  for (const name of SERVICES.filter((service) => service in Intl)) {
    const hasZone = name === "DateTimeFormat";
    const service = new Proxy(Reflect.get(Intl, name) as AnyFunction, {
      construct: (target, parameters, newTarget) =>
        Reflect.construct(target, withDefaults(parameters, hasZone), newTarget),
      apply: (target, self, parameters) => Reflect.apply(target, self, withDefaults(parameters, hasZone)),
    });
    Reflect.set(Intl, name, service);
  }
  defaulting(Date.prototype, ["toLocaleString", "toLocaleDateString", "toLocaleTimeString"], 0);
  defaulting(Number.prototype, ["toLocaleString"], 0);
  defaulting(BigInt.prototype, ["toLocaleString"], 0);
  defaulting(String.prototype, ["toLocaleLowerCase", "toLocaleUpperCase"], 0);
  defaulting(String.prototype, ["localeCompare"], 1);
}
