import { seeded, World } from "./world.js";

const CHAOS_MS = 400;
const HEAL_MS = 20_000;
const GROUPS = ["g", "h"];

/** Two overlapping groups whose members join, talk, answer each other, leave, crash and are wrongly suspected. */
export function play(seed, stack) {
  const random = seeded(seed);
  const faults = { loss: random() * 0.3, duplication: random() * 0.2, delayMs: 2 + Math.floor(random() * 10) };
  const world = new World(random, { sites: 3 + (seed % 2), ...faults });
  const pick = (items) => items[world.below(items.length)];
  /** By text: its sender, what that had sent and received before, and whether the stack took it. */
  const sent = new Map();

  function send(member) {
    if (member.ended || member.node.dead || member.events.length === 0 || world.now > CHAOS_MS) return;
    const text = String(sent.size);
    const message = { member, previous: member.lastSent, seen: member.events.length, taken: false };
    sent.set(text, message);
    member.lastSent = text;
    member.send(text, (error) => {
      message.taken = error === undefined;
    });
  }

  function join(node, group) {
    if (node.dead) return;
    const member = world.join(node, group, `m${world.members.length}`, (event) => {
      if (event.type === "message") node.order.push(event.data.toString());
      if (random() < 0.1) world.after(0, () => send(member));
    });
  }

  for (const node of world.nodes) node.order = [];
  for (const group of GROUPS) {
    world.create(group, stack);
    for (const node of world.nodes) if (random() < 0.75) join(node, group);
  }
  const sometime = (count, action) => {
    for (let done = 0; done < count; done++) world.after(60 + world.below(CHAOS_MS - 60), action);
  };
  if (world.members.length === 0) join(world.nodes[0], "g");
  sometime(24, () => send(pick(world.members)));
  sometime(world.below(3), () => join(pick(world.nodes), pick(GROUPS)));
  sometime(world.below(2), () => Object.assign(pick(world.members).local, { leaving: true }));
  sometime(world.below(3), () => Object.assign(pick(world.nodes), { dying: true }));
  sometime(Number(random() < 0.2), () => Object.assign(pick(world.nodes), { suspectedUntil: world.now + 40 }));
  world.run(CHAOS_MS + 1);

  for (const node of world.nodes) node.dying = false;
  const live = () => world.members.filter(({ node, ended }) => !node.dead && !ended);
  const history = { world, sent, live };
  // The links stay as bad as they were. Whatever is wrong when this ends, the checks will say.
  world.run(stack.includes("reliable") || stack.includes("atomic") ? HEAL_MS : 500, () => isQuiet(history));
  for (const { error } of world.members) if (error) world.mark("evicted while alive");
  return history;
}

/** A member's deliveries, view by view. */
export function viewsOf({ events }) {
  const views = [];
  for (const event of events) {
    if (event.type === "view") views.push({ ...event, texts: [] });
    else views.at(-1).texts.push(event.data.toString());
  }
  return views;
}

/** Every live member is in a view of just the live ones, has had its messages back, and has as many as the others. */
export function isQuiet({ sent, live }) {
  return live().every((member) => {
    const views = viewsOf(member);
    const peers = live().filter(({ group }) => group === member.group);
    const last = views.at(-1);
    if (last?.members.length !== peers.length || member.local.leaving) return false;
    if (member.lastSent !== undefined && !sent.get(member.lastSent).taken) return false;
    const own = [...sent].filter(([, message]) => message.member === member);
    if (!own.every(([text]) => views.some(({ texts }) => texts.includes(text)))) return false;
    const first = viewsOf(peers[0]).at(-1);
    return first?.id === last.id && String(first.texts.toSorted()) === String(last.texts.toSorted());
  });
}
