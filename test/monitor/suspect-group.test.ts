import { rmSync } from "node:fs";
import { join } from "node:path";
import { expect, onTestFinished, test } from "vitest";
import { decode, encode } from "../../src/base/codec.js";
import { messageCodec } from "../../src/monitor/messages.js";
import { SuspectGroup } from "../../src/monitor/suspect-group.js";
import { seeded } from "../detection/seeded.js";
import { scratchFolder } from "../support/scratch.js";
import { sleep } from "../support/wait.js";

const MEMBERS = ["a", "b", "c"];

/** Three members with real files, on a link that loses a tenth of the messages, in simulated time. */
function group() {
  const folder = scratchFolder();
  const random = seeded(1);
  const running = new Map();
  const decisions = new Map();
  const inFlight = [];
  let now = 0;
  onTestFinished(() => Promise.all([...running.values()].map((member) => member.close())));

  const world = {
    opinions: { a: [], b: [], c: [] },
    fileOf: (id) => join(folder, id),
    lists: () => [...running.values()].map((member) => member.suspects.join("")),
    start(id) {
      const options = {
        id,
        members: MEMBERS,
        epoch: 1 + now,
        periodMs: 100,
        file: world.fileOf(id),
        opinion: () => ({
          suspected: world.opinions[id],
          alive: MEMBERS.filter((member) => !world.opinions[id].includes(member)),
        }),
        send: (to, message) => random() > 0.1 && inFlight.push({ from: id, to, bytes: encode(messageCodec, message) }),
        emit() {},
        failedToStore: (error) => expect.fail(error),
      };
      running.set(id, new SuspectGroup(options, now));
    },
    async stop(id) {
      await running.get(id).close();
      running.delete(id);
    },
    async runUntil(isDone) {
      for (const deadline = Date.now() + 40_000; !isDone(); now += 20) {
        if (Date.now() > deadline) expect.fail(`stuck at ${world.lists()}`);
        for (const { from, to, bytes } of inFlight.splice(0)) {
          const message = decode(messageCodec, bytes);
          if (message.type === "standing") {
            const { instance } = message.agreed;
            if (!decisions.has(instance)) decisions.set(instance, message.agreed);
            expect(message.agreed).toEqual(decisions.get(instance));
            world.voting[from] = message.status.voting;
          }
          running.get(to)?.receive(from, message, now);
        }
        for (const member of running.values()) member.tick(now);
        await sleep(1);
      }
    },
    voting: {},
    agreeOn: (list) => world.runUntil(() => world.lists().every((own) => own === list)),
    run(durationMs) {
      const stop = now + durationMs;
      return world.runUntil(() => now >= stop);
    },
  };
  for (const id of MEMBERS) world.start(id);
  return world;
}

test("it takes a majority to put a member on the list, and a majority to take it off", async () => {
  const world = group();
  world.opinions.a = ["c"];
  await world.run(3000);
  expect(world.lists()).toEqual(["", "", ""]);
  world.opinions.b = ["c"];
  await world.agreeOn("c");
  world.opinions.a = [];
  await world.agreeOn("");
});

test.each(["keeps", "loses"])("a member that is away and %s its file catches up, and votes again", async (fate) => {
  const world = group();
  await world.runUntil(() => MEMBERS.every((id) => world.voting[id]));
  await world.stop("a");
  for (const list of ["a", "", "a"]) {
    world.opinions.b = world.opinions.c = [...list];
    await world.agreeOn(list);
  }
  if (fate === "loses") rmSync(world.fileOf("a"));
  world.voting.a = false;
  world.start("a");
  await world.agreeOn("a");
  await world.runUntil(() => world.voting.a);

  await world.stop("b");
  world.opinions.a = world.opinions.c = ["b"];
  await world.agreeOn("b");
  expect(world.lists()).toEqual(["b", "b"]);
});
