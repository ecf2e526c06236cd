import { messageOf, UserError } from "../base/errors.js";
import type { Processor, ServiceModule } from "./module.js";
/** A processor in the given state, or else in its first. */
export function makeProcessor(module: ServiceModule, state: Buffer | undefined): Processor {
  try {
    const processor = module.processor?.();
    if (![processor?.dispatch, processor?.getState, processor?.setState].every((part) => typeof part === "function")) {
      throw new Error("it must return an object with the functions dispatch, getState and setState");
    }
    if (state !== undefined) processor?.setState(state);
    return processor as Processor;
  } catch (error) {
    throw new UserError(`processor() cannot be set up: ${messageOf(error)}`, { cause: error });
  }
}

export function stateOf(processor: Processor): Buffer {
  const state = processor.getState();
  if (typeof state === "string" || state instanceof Uint8Array) return Buffer.from(state);
  throw new UserError("a processor's getState() must return a string or bytes");
}
