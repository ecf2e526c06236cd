import protobuf from "protobufjs";
import descriptor from "protobufjs/ext/descriptor/index.js";
import type { ProtoFiles } from "../service/protos.js";
import { defaultOf, type ProtoFile, parseProtoFiles } from "./proto-files.js";

type Json = Record<string, unknown>;
type Scope = protobuf.NamespaceBase;
/** Each message and enum by its full name, with a leading dot. */
type Symbols = ReadonlyMap<string, { readonly file: ProtoFile; readonly type: protobuf.ReflectionObject }>;

/**
 * An encoded FileDescriptorProto for each file, as protoc would make it, less comments and custom options.
 * proto-loader's own merge a package into one proto3 file and rename its fields, which other libraries reject.
 */
export function fileDescriptorsOf(protos: ProtoFiles): Buffer[] {
  const files = parseProtoFiles(protos);
  const symbols = new Map(files.flatMap((file) => typesIn(file.root).map((type) => [type.fullName, { file, type }])));
  const { FileDescriptorProto } = descriptor;
  return files.map((file) => {
    const message = FileDescriptorProto.fromObject(new FileDescriber(file, symbols).describe());
    return Buffer.from(FileDescriptorProto.encode(message).finish());
  });
}

function typesIn(scope: Scope): protobuf.ReflectionObject[] {
  return scope.nestedArray.flatMap((each) => [
    ...(each instanceof protobuf.Type || each instanceof protobuf.Enum ? [each] : []),
    ...(each instanceof protobuf.Namespace ? typesIn(each) : []),
  ]);
}

class FileDescriber {
  readonly #used = new Set<ProtoFile>();

  constructor(
    private readonly file: ProtoFile,
    private readonly symbols: Symbols,
  ) {}

  describe(): Json {
    const { name, syntax, root, imports } = this.file;
    const scope = this.file.package === "" ? root : root.define(this.file.package);
    const { nestedType, ...members } = this.#members(scope);
    const service = within(scope, protobuf.Service).map((each) => this.#service(each));
    const indexesOf = (kind: string): number[] => imports.flatMap(({ modifier }, at) => (modifier === kind ? at : []));
    const visible = new Set(imports.map(({ file }) => file));
    for (const { imports } of visible)
      for (const { file, modifier } of imports) if (modifier === "public") visible.add(file);
    // proto-loader lets a file use what another has imported.
    const forgotten = [...this.#used].filter((file) => file !== this.file && !visible.has(file));
    return {
      name,
      package: this.file.package || undefined,
      dependency: [...imports.map(({ file }) => file), ...forgotten].map((file) => file.name),
      publicDependency: indexesOf("public"),
      weakDependency: indexesOf("weak"),
      messageType: nestedType,
      ...members,
      service,
      options: optionsOf({ parsedOptions: [root.parsedOptions ?? [], scope.parsedOptions ?? []].flat() }),
      ...(syntax === "proto3"
        ? { syntax }
        : syntax !== "proto2" && { syntax: "editions", edition: `EDITION_${syntax}` }),
    };
  }

  #members(scope: Scope): { nestedType: Json[]; enumType: Json[]; extension: Json[] } {
    return {
      nestedType: within(scope, protobuf.Type).map((type) => this.#message(type)),
      enumType: within(scope, protobuf.Enum).map(describeEnum),
      extension: within(scope, protobuf.Field).map((field) => this.#field(field, scope)),
    };
  }

  #message(type: protobuf.Type): Json {
    const members = this.#members(type);
    // protobufjs also lists the extensions that a file makes to its own messages.
    const fields = type.fieldsArray.filter((field) => !field.declaringField);
    // Those that stand for `optional` must come last.
    const isSynthetic = ({ fieldsArray }: protobuf.OneOf): number => Number(isProto3Optional(fieldsArray[0]));
    const oneofs = type.oneofsArray.toSorted((one, other) => isSynthetic(one) - isSynthetic(other));
    const maps = fields.filter((field) => field.map) as unknown as protobuf.MapField[];
    return {
      name: type.name,
      field: fields.map((field) => ({
        ...this.#field(field, type),
        oneofIndex: field.partOf ? oneofs.indexOf(field.partOf) : undefined,
      })),
      ...members,
      nestedType: [...members.nestedType, ...maps.map((map) => this.#mapEntry(map, type))],
      oneofDecl: oneofs.map(({ name }) => ({ name })),
      extensionRange: rangesOf(type.extensions, 1),
      ...reservedOf(type.reserved, 1),
      options: optionsOf(type),
    };
  }

  #field(field: protobuf.Field, scope: Scope): Json {
    const { rule } = field.toJSON();
    const described: Json = {
      name: field.name,
      number: field.id,
      label: field.map || field.repeated ? "LABEL_REPEATED" : rule === "required" ? "LABEL_REQUIRED" : "LABEL_OPTIONAL",
      ...(field.map
        ? { type: "TYPE_MESSAGE", typeName: `${scope.fullName}.${entryNameOf(field)}` }
        : this.#typeOf(field.type, scope)),
      extendee: field.extend && this.#resolve(field.extend, scope).fullName,
      defaultValue: defaultOf(field),
      jsonName: field.options?.json_name ?? camelCase(field.name),
      options: optionsOf(field),
      proto3Optional: isProto3Optional(field) || undefined,
    };
    // protobufjs changes only the first letter of a group's name.
    const name = field.name.toLowerCase();
    return described.type === "TYPE_GROUP" ? { ...described, name, jsonName: camelCase(name) } : described;
  }

  #mapEntry(map: protobuf.MapField, scope: Scope): Json {
    const field = Object.entries({ key: map.keyType, value: map.type }).map(([name, type], index) => ({
      name,
      jsonName: name,
      number: index + 1,
      label: "LABEL_OPTIONAL",
      ...this.#typeOf(type, scope),
    }));
    return { name: entryNameOf(map), field, options: { mapEntry: true } };
  }

  #service(service: protobuf.Service): Json {
    const method = service.methodsArray.map((each) => ({
      name: each.name,
      inputType: this.#resolve(each.requestType, service).fullName,
      outputType: this.#resolve(each.responseType, service).fullName,
      clientStreaming: each.requestStream,
      serverStreaming: each.responseStream,
      options: optionsOf(each),
    }));
    return { name: service.name, method, options: optionsOf(service) };
  }

  #typeOf(name: string, scope: Scope): Json {
    if (Object.hasOwn(protobuf.types.basic, name)) return { type: `TYPE_${name.toUpperCase()}` };
    const type = this.#resolve(name, scope);
    const isGroup = (type.toJSON() as protobuf.IType).group === true;
    return {
      type: type instanceof protobuf.Enum ? "TYPE_ENUM" : isGroup ? "TYPE_GROUP" : "TYPE_MESSAGE",
      typeName: type.fullName,
    };
  }

  /** From the innermost scope outwards and then, as protobufjs allows, anywhere. */
  #resolve(name: string, scope: Scope): protobuf.ReflectionObject {
    const parts = scope.fullName.split(".");
    const candidates = name.startsWith(".")
      ? [name]
      : parts.map((_, up) => [...parts.slice(0, parts.length - up), name].join("."));
    const fullName =
      candidates.find((each) => this.symbols.has(each)) ??
      [...this.symbols.keys()].find((each) => each.endsWith(`.${name}`));
    const found = this.symbols.get(fullName ?? name);
    if (found === undefined) throw new Error(`${this.file.name} uses the unknown type ${name}`);
    this.#used.add(found.file);
    return found.type;
  }
}

function describeEnum(type: protobuf.Enum): Json {
  const value = Object.entries(type.values).map(([name, number]) => {
    const options = type.valuesOptions?.[name];
    return { name, number, options: optionsOf({ parsedOptions: options && [options] }) };
  });
  return { name: type.name, value, ...reservedOf(type.reserved, 0), options: optionsOf(type) };
}

function within<T>(scope: Scope, kind: new (...parameters: never[]) => T): T[] {
  return scope.nestedArray.filter((each) => each instanceof kind) as T[];
}

const isProto3Optional = (field: protobuf.Field | undefined): boolean => field?.options?.proto3_optional === true;
const camelCase = (name: string): string => name.replace(/_+(.?)/g, (_, letter: string) => letter.toUpperCase());
const entryNameOf = ({ name }: { name: string }): string => `${camelCase(`_${name}`)}Entry`;

/** A message's ranges leave out their end, and an enum's include it. */
function rangesOf(ranges: readonly (number[] | string)[] = [], pastEnd: number): Json[] {
  return ranges.flatMap((range) =>
    typeof range === "string" ? [] : { start: range[0], end: Number(range[1]) + pastEnd },
  );
}

function reservedOf(reserved: readonly (number[] | string)[] = [], pastEnd: number): Json {
  return {
    reservedRange: rangesOf(reserved, pastEnd),
    reservedName: reserved.filter((each) => typeof each === "string"),
  };
}

/** The standard options, as they were written. `options` would also have what protobufjs has inferred. */
function optionsOf({ parsedOptions }: { parsedOptions?: object | null }): Json | undefined {
  const standard = ((parsedOptions ?? []) as Json[])
    .flatMap((option) => Object.entries(option))
    .filter(([name]) => !/^(\(|default$|json_name$|proto3_optional$)/.test(name));
  return standard.length === 0 ? undefined : withCamelKeys(standard);
}

function withCamelKeys(entries: readonly [string, unknown][]): Json {
  const options: Json = {};
  for (const [name, value] of entries) {
    const key = camelCase(name);
    if (key === "targets" || key === "editionDefaults") options[key] = [options[key] ?? [], value].flat();
    else options[key] = value?.constructor === Object ? withCamelKeys(Object.entries(value)) : value;
  }
  return options;
}
