import { crc32 } from "node:zlib";

/** Adds a writing statement to a run's checksum. The same statements on the same state make the same writes. */
export function withWrite(checksum: number, sql: string, parameters: readonly unknown[]): number {
  return withValue(crc32(sql, checksum), parameters);
}

function withValue(checksum: number, value: unknown): number {
  if (ArrayBuffer.isView(value)) return value.byteLength === 0 ? checksum : crc32(value as Uint8Array, checksum);
  if (typeof value !== "object" || value === null) return crc32(`${value};`, checksum);
  return Object.values(value).reduce<number>(withValue, checksum);
}
