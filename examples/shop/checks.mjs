export const INVALID_ARGUMENT = 3;
export const NOT_FOUND = 5;
export const FAILED_PRECONDITION = 9;

/** An answer with a gRPC status, as opposed to a fault. */
export class Refusal extends Error {
  constructor(code, details) {
    super(details);
    this.code = code;
    this.details = details;
  }
}

/** Makes a grpc-js handler of a function, sync or async, that returns its reply or throws a Refusal. */
export function unary(answer) {
  return (call, callback) => {
    const refuse = (error) => {
      if (!(error instanceof Refusal)) throw error;
      callback(error);
    };
    let reply;
    try {
      reply = answer(call.request, call.context);
    } catch (error) {
      return refuse(error);
    }
    return reply instanceof Promise ? reply.then((value) => callback(null, value), refuse) : callback(null, reply);
  };
}

export function between(field, value, min, max) {
  if (Number(value) >= min && Number(value) <= max) return Number(value);
  throw new Refusal(INVALID_ARGUMENT, `${field} must be from ${min} to ${max}, not ${value}`);
}

export function shortText(field, value) {
  if (value.length >= 1 && value.length <= 100) return value;
  throw new Refusal(INVALID_ARGUMENT, `${field} must have 1 to 100 characters`);
}

export function found(what, row) {
  if (row === undefined) throw new Refusal(NOT_FOUND, `there is no ${what}`);
  return row;
}

export const pageSize = (limit) => between("limit", limit || 20, 1, 100);
