export type AnyFunction = (this: unknown, ...parameters: unknown[]) => unknown;

/** Replaces a built-in function, and keeps its name, length and attached properties. */
export function replace(owner: object, name: string, wrap: (original: AnyFunction) => AnyFunction): void {
  const original: unknown = Reflect.get(owner, name);
  if (typeof original !== "function") return;
  const replacement = wrap(original as AnyFunction);
  for (const key of Reflect.ownKeys(original)) {
    const descriptor = Reflect.getOwnPropertyDescriptor(original, key);
    if (descriptor && key !== "prototype") Reflect.defineProperty(replacement, key, descriptor);
  }
  Reflect.set(owner, name, replacement);
}
