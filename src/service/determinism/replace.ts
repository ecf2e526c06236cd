export type AnyFunction = (this: unknown, ...parameters: unknown[]) => unknown;

/** Whether the code that is calling gets the replacements. Without one, all code on this thread does. */
export type Scope = (() => boolean) | undefined;

/** Replaces a built-in function, and keeps its name, length and attached properties. */
export function replace(
  owner: object,
  name: string,
  wrap: (original: AnyFunction) => AnyFunction,
  scope?: Scope,
): void {
  const original = Reflect.get(owner, name) as AnyFunction | undefined;
  if (typeof original !== "function") return;
  const wrapped = wrap(original);
  const replacement: AnyFunction = scope
    ? function (...parameters) {
        return (scope() ? wrapped : original).apply(this, parameters);
      }
    : wrapped;
  for (const key of Reflect.ownKeys(original)) {
    const descriptor = Reflect.getOwnPropertyDescriptor(original, key);
    if (descriptor && key !== "prototype") Reflect.defineProperty(replacement, key, descriptor);
  }
  Reflect.set(owner, name, replacement);
}
