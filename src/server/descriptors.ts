import type { PackageDefinition } from "@grpc/proto-loader";
import descriptor from "protobufjs/ext/descriptor/index.js";

interface Message {
  name: string;
  field?: { name: string; typeName?: string }[];
  nestedType?: Message[];
  enumType?: { name: string }[];
  options?: { mapEntry?: boolean } | null;
}

interface File {
  name: string;
  package: string;
  dependency: string[];
  messageType: Message[];
  enumType: Message[];
  service: { method: { inputType: string; outputType: string }[] }[];
}

/**
 * proto-loader's file descriptors list no imports, give relative type names and misname map entries, so that
 * protobuf's other implementations reject them. Returns a definition that holds only repaired descriptors.
 */
export function withStrictDescriptors(definition: PackageDefinition): PackageDefinition {
  const encoded = Object.values(definition).find((entry) => Array.isArray(entry.fileDescriptorProtos));
  const { FileDescriptorProto } = descriptor;
  const files = ((encoded?.fileDescriptorProtos ?? []) as Buffer[]).map(
    (data) => FileDescriptorProto.decode(data) as unknown as File,
  );
  const homes = new Map<string, File>();
  for (const file of files) for (const [fullName] of typesIn(file)) homes.set(fullName, file);

  for (const file of files) {
    const imports = new Set<string>();
    const resolve = (name: string, scope: string): string => {
      const fullName = name.startsWith(".") ? name : `${scope}.${name}`;
      const home = homes.get(fullName);
      if (home === undefined) return scope === "" ? name : resolve(name, scope.slice(0, scope.lastIndexOf(".")));
      if (home !== file) imports.add(home.name);
      return fullName;
    };
    for (const [scope, message] of typesIn(file)) {
      for (const field of message.field ?? []) {
        if (!field.typeName) continue;
        const entry = message.nestedType?.find(({ name, options }) => options?.mapEntry && name === field.typeName);
        if (entry) entry.name = `${field.name.replace(/(?:^|_+)(.)/g, (_, letter) => letter.toUpperCase())}Entry`;
        field.typeName = entry ? `${scope}.${entry.name}` : resolve(field.typeName, scope);
      }
    }
    for (const { inputType, outputType } of file.service.flatMap((service) => service.method)) {
      for (const name of [inputType, outputType]) resolve(name, "");
    }
    file.dependency = [...imports];
  }
  const fileDescriptorProtos = files.map((file) => Buffer.from(FileDescriptorProto.encode(file).finish()));
  return { files: { fileDescriptorProtos } } as unknown as PackageDefinition;
}

/** Each message and enum with its full name, outermost first. */
function typesIn(file: File): Iterable<[string, Message]> {
  function* within(scope: string, types: readonly Message[]): Iterable<[string, Message]> {
    for (const type of types) {
      const fullName = `${scope}.${type.name}`;
      yield [fullName, type];
      yield* within(fullName, [...(type.nestedType ?? []), ...(type.enumType ?? [])]);
    }
  }
  return within(file.package ? `.${file.package}` : "", [...file.messageType, ...file.enumType]);
}
