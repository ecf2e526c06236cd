import { createSocket } from "node:dgram";
import { pino } from "pino";
import { expect, onTestFinished, test } from "vitest";
import { Channel } from "../../src/monitor/channel.js";
import { domainKey, seal } from "../../src/monitor/messages.js";
import { until } from "../support/wait.js";
import { LocalDomain } from "./local-domain.js";

test("a channel delivers nothing that is repeated, overtaken, damaged, or from or for an earlier run", async () => {
  const domain = await LocalDomain.create();
  const channel = new Channel(domain.config, "a", pino({ level: "silent" }));
  const socket = createSocket("udp4");
  onTestFinished(() => Promise.all([channel.close(), socket.close(), domain.close()]));
  const seen = [];
  await channel.bind();
  channel.open(7, { receive: (_from, { periodMs }) => seen.push(periodMs), restarted: () => seen.push("restart") });

  const header = { from: "b", to: "a", epoch: 2, toEpoch: 7, directCounter: 0, relayed: false };
  const packet = (counter, change = {}) =>
    seal(domainKey(domain.config), { ...header, counter, message: { type: "rate", periodMs: counter }, ...change });
  const packets = [
    packet(10),
    packet(10),
    packet(9),
    packet(11, { epoch: 1 }),
    packet(12, { toEpoch: 6 }),
    packet(13, { to: "c" }),
    packet(14).fill(0, 8, 12),
    Buffer.of(1),
    packet(15),
    packet(1, { epoch: 3 }),
  ];
  for (const bytes of packets) socket.send(bytes, Number(domain.portOf("a")), "127.0.0.1");
  await until("the last has come", () => seen.includes(1));
  expect(seen).toEqual(["restart", 10, 15, "restart", 1]);
});
