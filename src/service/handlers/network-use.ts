import { subscribe, unsubscribe } from "node:diagnostics_channel";
import { currentRun } from "../../state/run.js";

/** Node announces these in the context of the code that caused them. A request on an open connection has its own. */
const CHANNELS = [
  "net.client.socket",
  "udp.socket",
  "http.client.request.start",
  "http2.client.stream.created",
  "undici:request:create",
];
const NETWORK_CALL = /(?<![\w$.])(fetch\(|axios[.(]|https?\.(get|request)\(|net\.(connect|createConnection)\()/;

/** For a first warning, before any call. It sees only the handler's own text. */
export function namesNetwork(handler: object): boolean {
  return NETWORK_CALL.test(Function.prototype.toString.call(handler));
}

/** Names each replicated method once, when its code first uses the network. Returns a function that stops that. */
export function watchNetwork(used: (method: string) => void): () => void {
  const named = new Set<string>();
  const listener = (): void => {
    const run = currentRun();
    if (run === undefined || run.runsOnce || named.has(run.method)) return;
    named.add(run.method);
    used(run.method);
  };
  for (const channel of CHANNELS) subscribe(channel, listener);
  return () => {
    for (const channel of CHANNELS) unsubscribe(channel, listener);
  };
}

export function networkWarning(method: string): string {
  const harm = "so that happens on every replica, and again whenever the request is repeated";
  return `${method.replace(/^\//, "")} uses the network in its handler, ${harm}; record an effect instead (docs/guides/effects.md)`;
}
