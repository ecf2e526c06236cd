import { Roster } from "../agreement/roster.js";
import { LIMITS } from "../base/limits.js";
import { type Address, type MembershipChange, PROTOCOL_2, type Release } from "./decision.js";

export interface Member extends Address {
  readonly seat: number;
  /** False while it catches up. */
  readonly voter: boolean;
  readonly forgotAt: number;
  /** Its current run; 0 before its first. */
  readonly session: number;
  /** Undefined before its first session. */
  readonly release: Release | undefined;
}

function newMember({ id, address, peerAddress }: Address, seat: number, voter: boolean): Member {
  return { id, address, peerAddress, seat, voter, forgotAt: 0, session: 0, release: undefined };
}

/** Seats go by id, so the order of a configuration file does not matter. */
export function foundingMembers(founders: readonly Address[]): Member[] {
  return founders.toSorted((a, b) => (a.id < b.id ? -1 : 1)).map((founder, seat) => newMember(founder, seat, true));
}

export function rosterOf(members: readonly Member[]): Roster {
  return new Roster(
    members.filter((member) => member.voter),
    members.filter((member) => !member.voter).map((member) => member.id),
  );
}

/** The members after a change, or the reason why it is refused. A change that is already in force is no error. */
export function changeMembers(members: readonly Member[], change: MembershipChange): readonly Member[] | string {
  const subject = members.find((member) => member.id === change.id);
  const others = members.filter((member) => member !== subject);
  const update = (fields: Partial<Member>): Member[] => members.map((m) => (m === subject ? { ...m, ...fields } : m));

  if (change.type === "add") {
    if (subject?.address === change.address && subject.peerAddress === change.peerAddress) return members;
    if (subject !== undefined) return `${change.id} is already a member, at ${subject.address}`;
    if (members.length >= LIMITS.members) return `a group has at most ${LIMITS.members} members`;
    const wanted = [change.address, change.peerAddress];
    const holder = members.find(({ address, peerAddress }) => wanted.includes(address) || wanted.includes(peerAddress));
    if (holder !== undefined) return `member ${holder.id} already has that address`;
    let seat = 0;
    while (members.some((member) => member.seat === seat)) seat++;
    return [...members, newMember(change, seat, false)];
  }
  if (subject === undefined) return `${change.id} is not a member`;
  if (change.type === "move") return update({ address: change.address, peerAddress: change.peerAddress });
  if (change.type === "promote") return update({ voter: true });
  return others.some((member) => member.voter) ? others : `${change.id} is the last voter`;
}

/** A member that has never run cannot hold it back, once enough have run to make a request stable. */
export function allSpeakProtocol2(members: readonly Member[]): boolean {
  const started = members.filter(({ voter, release }) => voter && release !== undefined);
  return commonRelease(members).methods.includes(PROTOCOL_2) && started.length > rosterOf(members).tolerated;
}

/** What every member that has ever run can run. A migration or a method beyond it must wait. */
export function commonRelease(members: readonly Member[]): Release {
  const [first, ...rest] = members.flatMap((member) => member.release ?? []);
  if (first === undefined) return { migrations: 0, methods: [] };
  return {
    migrations: Math.min(first.migrations, ...rest.map((release) => release.migrations)),
    methods: first.methods.filter((method) => rest.every((release) => release.methods.includes(method))),
  };
}
