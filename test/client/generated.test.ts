import { execFile } from "node:child_process";
import { symlinkSync } from "node:fs";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { expect, test } from "vitest";
import { scratchFolder } from "../support/scratch.js";
import { startFakeGroup } from "./fake-group.js";

const run = promisify(execFile);

const PROGRAM = `
import { credentials, type ServiceError } from "@grpc/grpc-js";
import { clientInterceptor, fetchReply, submit } from "${resolve("dist/client/index.js")}";
import { EchoClient, Note } from "./echo.js";

const interceptors = [clientInterceptor({ clientId: "typed" })];
const echo = new EchoClient(process.argv[2] ?? "", credentials.createInsecure(), { interceptors });
const note = (text: string) => Note.create({ text });

const said = await new Promise<Note>((done) => echo.say(note("unary"), (_: ServiceError | null, reply) => done(reply)));
const gathered = await new Promise<Note>((done) => echo.gather((_, reply) => done(reply)).end(note("client stream")));
const [spread] = await echo.spread(note("server stream")).toArray();
const fetched = await fetchReply(echo, "say", await submit(echo, "say", note("ticket")));
console.log(JSON.stringify([said.text, gathered.text, spread.text, fetched.text]));

export const mistakes = async () => {
  // @ts-expect-error: the request has a type
  await submit(echo, "say", { text: 1 });
  // @ts-expect-error: so has the reply
  (await fetchReply(echo, "say", "")).missing;
  // @ts-expect-error: and the method is known
  await submit(echo, "shout", note(""));
};
`;

test("a ts-proto client compiles, works, and ends without close() although a replica is frozen", async () => {
  const compilerOptions = { strict: true, module: "NodeNext", target: "ES2023", types: ["node"], skipLibCheck: true };
  const folder = scratchFolder({
    "main.ts": PROGRAM,
    "package.json": JSON.stringify({ type: "module" }),
    "tsconfig.json": JSON.stringify({ compilerOptions }),
  });
  symlinkSync(resolve("node_modules"), join(folder, "node_modules"));
  await run("protoc", [
    `--plugin=${resolve("node_modules/.bin/protoc-gen-ts_proto")}`,
    `--ts_proto_out=${folder}`,
    "--ts_proto_opt=outputServices=grpc-js,esModuleInterop=true,env=node",
    "--proto_path=test/server",
    "echo.proto",
  ]);
  expect((await run("node_modules/.bin/tsc", ["-p", folder]).catch((error) => error)).stdout).toBe("");

  const [a, b, c] = await startFakeGroup(3);
  b.freeze();
  c.kill();
  const { stdout } = await run(process.execPath, [join(folder, "main.js"), a.address], { timeout: 30_000 });
  expect(JSON.parse(stdout)).toEqual(["unary", "client stream", "server stream", "ticket"]);
  expect(a.router.admissions.map(({ clientId }) => clientId)).toEqual(Array(4).fill("typed"));
});
