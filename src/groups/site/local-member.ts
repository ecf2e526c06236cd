import { type GroupError, notMember } from "../errors.js";
import { weightOf } from "../layer.js";
import type { Receiver } from "../ports.js";

interface Parcel {
  readonly messages: readonly Buffer[];
  sent: number;
  done(error?: GroupError): void;
}

/** A member that joined through this site, from before its first view until it has left. */
export class LocalMember {
  leaving = false;
  ended = false;
  #parcels: Parcel[] = [];

  constructor(
    readonly group: string,
    readonly name: string,
    readonly key: number,
    readonly receiver: Receiver,
  ) {}

  get waiting(): boolean {
    return this.#parcels.length > 0;
  }

  /** Its seat should be given up. One that leaves first sends all that it has handed in. */
  get done(): boolean {
    return this.ended || (this.leaving && !this.waiting);
  }

  /** Calls `done` when the stack has taken all of them. Returns a way to take back those that it has not. */
  send(messages: readonly Buffer[], done: Parcel["done"]): () => void {
    const parcel = { messages, sent: 0, done };
    if (this.ended || this.leaving) done(notMember(this.group, this.name));
    else this.#parcels.push(parcel);
    return () => {
      this.#parcels = this.#parcels.filter((other) => other !== parcel);
    };
  }

  /** Passes on waiting messages until they weigh `roomBytes`. Returns their weight. */
  drain(roomBytes: number, send: (data: Buffer) => void): number {
    let bytes = 0;
    for (let parcel = this.#parcels[0]; parcel; parcel = this.#parcels[0]) {
      const data = parcel.messages[parcel.sent];
      if (data === undefined) this.#parcels.shift()?.done();
      else if (bytes >= roomBytes) break;
      else {
        parcel.sent++;
        bytes += weightOf({ data });
        send(data);
      }
    }
    return bytes;
  }

  end(error?: GroupError): void {
    if (this.ended) return;
    this.ended = true;
    for (const parcel of this.#parcels.splice(0)) parcel.done(error ?? notMember(this.group, this.name));
    this.receiver.end(error);
  }
}
