import { isQuiet, play, viewsOf } from "./scenario.js";

const textsOf = (member) => viewsOf(member).flatMap(({ texts }) => texts);

/** Whether two sequences put what they share in the same order. */
function agree(one, other) {
  return String(one.filter((text) => other.includes(text))) === String(other.filter((text) => one.includes(text)));
}

/** A cause may be missing only where it was delivered in a view that the receiver was not in. */
function causesComeFirst({ world, sent }, causesOf) {
  const viewOf = new Map();
  for (const member of world.members) {
    for (const { id, texts } of viewsOf(member)) for (const text of texts) viewOf.set(text, id);
  }
  return world.members.every((member) => {
    const texts = textsOf(member);
    const joinedAt = member.events[0]?.id;
    const excused = (cause) => viewOf.get(cause) < joinedAt;
    return texts.every((text, at) =>
      causesOf(sent.get(text)).every((cause) => (texts.includes(cause) ? texts.indexOf(cause) < at : excused(cause))),
    );
  });
}

const sentBefore = ({ previous }) => (previous === undefined ? [] : [previous]);
const receivedBefore = ({ member, seen }) => textsOf({ events: member.events.slice(0, seen) });

/** Each judges a finished history by what the members sent and received, and by nothing inside the sites. */
export const GUARANTEES = {
  integrity: ({ world, sent }) =>
    world.members.every((member) => {
      const messages = member.events.filter(({ type }) => type === "message");
      const genuine = ({ from, data }) => {
        const sender = sent.get(data.toString())?.member;
        return sender?.name === from && sender.group === member.group;
      };
      return messages.every(genuine) && new Set(textsOf(member)).size === messages.length;
    }),

  /** A live member's messages reach all live members, and the dead are removed. */
  delivery: isQuiet,

  /** Views come one by one, a message is delivered in one view, and those who survive it have the same messages. */
  "view synchrony": ({ world }) => {
    const survived = new Map();
    const viewOf = new Map();
    const same = (known, key, value) => known.set(key, known.get(key) ?? value).get(key) === value;
    return world.members.every((member) =>
      viewsOf(member).every(({ id, members, texts }, at, views) => {
        const survives = at + 1 < views.length || (member.ended && member.error === undefined);
        if (!members.includes(member.name) || id !== views[0].id + at) return false;
        if (!texts.every((text) => same(viewOf, text, id))) return false;
        return !survives || same(survived, `${member.group} ${id}`, `${members} ${texts.toSorted()}`);
      }),
    );
  },

  "sender order": (history) => causesComeFirst(history, sentBefore),

  "causal order": (history) =>
    causesComeFirst(history, (message) => [...sentBefore(message), ...receivedBefore(message)]),

  "total order": ({ world }) => {
    const sequences = world.members.map(textsOf);
    return sequences.every((one, at) => sequences.slice(0, at).every((other) => agree(one, other)));
  },

  "one order across groups": ({ world }) => {
    const sequences = world.nodes.map(({ order }) => [...new Set(order)]);
    return sequences.every((one, at) => sequences.slice(0, at).every((other) => agree(one, other)));
  },

  /** Even what a member got just before it died or was evicted is a beginning of what the others got. */
  uniformity: ({ world }) => {
    const longest = new Map();
    return world.members.every((member) =>
      viewsOf(member).every(({ id, texts }) => {
        const key = `${member.group} ${id}`;
        const [short, long] = [texts, longest.get(key) ?? []].sort((a, b) => a.length - b.length);
        longest.set(key, long);
        return short.every((text, at) => text === long[at]);
      }),
    );
  },
};

const RELIABLE = ["integrity", "delivery", "view synchrony"];

export const STACKS = {
  reliable: RELIABLE,
  "reliable,fifo": [...RELIABLE, "sender order"],
  "reliable,causal": [...RELIABLE, "sender order", "causal order"],
  "reliable,total": [...RELIABLE, "sender order", "total order", "one order across groups"],
  atomic: [...RELIABLE, "sender order", "causal order", "total order", "uniformity"],
};

/** Stacks with a layer taken away or replaced by the next weaker one, and a guarantee that must then fail. */
export const WEAKENED = [
  ["", "integrity"],
  ["", "view synchrony"],
  ["fifo", "delivery"],
  ["reliable", "sender order"],
  ["reliable,fifo", "causal order"],
  ["reliable,causal", "total order"],
  ["atomic", "one order across groups"],
  ["reliable,total", "uniformity"],
];

/** Plays seeds until one breaks a guarantee. */
export function search(stack, guarantees, firstSeed, seeds) {
  const marks = {};
  for (let seed = firstSeed; seed < firstSeed + seeds; seed++) {
    const history = play(seed, stack.split(",").filter(Boolean));
    const broken = guarantees.find((name) => !GUARANTEES[name](history));
    if (broken) return { failure: { seed, broken }, marks };
    for (const [name, count] of Object.entries(history.world.marks)) marks[name] = (marks[name] ?? 0) + count;
  }
  return { failure: undefined, marks };
}
