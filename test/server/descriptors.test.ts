import { execFileSync } from "node:child_process";
import { readFileSync } from "node:fs";
import { join, resolve } from "node:path";
import protobuf from "protobufjs";
import descriptor from "protobufjs/ext/descriptor/index.js";
import { expect, test } from "vitest";
import { fileDescriptorsOf } from "../../src/server/descriptors.js";
import { findProtos } from "../../src/service/protos.js";
import { scratchFolder } from "../support/scratch.js";

const { FileDescriptorProto, FileDescriptorSet } = descriptor;
const FOLDER = resolve("test/server/descriptors");
const described = (...proto) => fileDescriptorsOf(findProtos({ proto }, FOLDER));
const byName = (files) => Object.fromEntries(files.map((file) => [file.name, file.toJSON()]));

test("proto2 and proto3 files are described as protoc describes them", () => {
  const output = join(scratchFolder(), "set");
  execFileSync("protoc", ["--include_imports", `-o${output}`, "old.proto"], { cwd: FOLDER });
  const { file } = FileDescriptorSet.decode(readFileSync(output));
  expect(byName(described("old.proto").map((data) => FileDescriptorProto.decode(data)))).toEqual(byName(file));
});

const USE_STRUCT = `
import base64, sys
from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
files = {f.name: f for f in (descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(a)) for a in sys.stdin)}
pool = descriptor_pool.DescriptorPool()
def add(name):
    for dependency in files[name].dependency: add(dependency)
    pool.Add(files[name])
add("json.proto")
kind = pool.FindMessageTypeByName("forms.Document")
make = getattr(message_factory, "GetMessageClass", None) or message_factory.MessageFactory(pool).GetPrototype
print(json_format.Parse('{"body": {"tags": ["new"]}}', make(kind)()).body["tags"][0])
`;

test("Python's protobuf accepts them, and can fill a Struct", () => {
  const input = described("json.proto")
    .map((file) => file.toString("base64"))
    .join("\n");
  expect(execFileSync("/usr/bin/python3", ["-c", USE_STRUCT], { input, encoding: "utf8" })).toBe("new\n");
});

test("an edition keeps its features where they were written", () => {
  const file = FileDescriptorProto.decode(described("edition.proto")[0]).toJSON();
  expect(file).toMatchObject({ syntax: "editions", edition: "EDITION_2023" });
  expect(
    [file, file.enumType[0], file.messageType[0], ...file.messageType[0].field].map(({ options }) => options?.features),
  ).toEqual([
    { fieldPresence: "IMPLICIT" },
    { enumType: "CLOSED" },
    undefined,
    undefined,
    { fieldPresence: "EXPLICIT" },
    { messageEncoding: "DELIMITED" },
    { fieldPresence: "LEGACY_REQUIRED" },
  ]);
});

test("protobufjs, which eropsar load uses, can read them all", () => {
  const file = described("json.proto", "edition.proto").map((data) => FileDescriptorProto.decode(data));
  const root = protobuf.Root.fromDescriptor({ file }).resolveAll();
  expect(root.lookupService("forms.Documents").methods.Put.resolvedResponseType.fullName).toBe(".forms.old.Record");
  const Note = root.lookupType("forms.modern.Note");
  expect([...Note.encode({ tracked: 0, child: { size: 1 }, size: 1 }).finish()]).toEqual([16, 0, 27, 32, 1, 28, 32, 1]);
});
