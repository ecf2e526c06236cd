import { join } from "node:path";
import { parse } from "csv-parse/sync";
import fc from "fast-check";
import { expect, test } from "vitest";
import { formatPriorityFile, readPriorityFile } from "../../src/priorities/import-file.js";
import { scratchFolder } from "../support/scratch.js";

const CLEAN = "client,priority\n007,1\nJosé’s café,2\nbatch,9\n";
const ROWS = [
  ["007", 1],
  ["José’s café", 2],
  ["batch", 9],
];
const read = (content) => readPriorityFile(join(scratchFolder({ "p.csv": content }), "p.csv"));
const bytes = (text) => Buffer.from(text, "latin1");

test.each([
  ["nothing odd", CLEAN],
  ["a BOM", `\uFEFF${CLEAN}`],
  ["UTF-16LE", Buffer.from(`\uFEFF${CLEAN}`, "utf16le")],
  ["UTF-16BE", Buffer.from(`\uFEFF${CLEAN}`, "utf16le").swap16()],
  ["UTF-16 and no BOM", Buffer.from(CLEAN, "utf16le")],
  ["CRLF", CLEAN.replaceAll("\n", "\r\n")],
  ["CR", CLEAN.replaceAll("\n", "\r")],
  ["Windows-1252", bytes(CLEAN.replace("’", "\x92"))],
  ["semicolons", CLEAN.replaceAll(",", ";")],
  ["a sep= line", `sep=;\n${CLEAN.replaceAll(",", ";")}`],
  ["tabs", CLEAN.replaceAll(",", "\t")],
  ["other header case", CLEAN.replace("client,priority", "Client ID,PRIORITY")],
  ["stray spaces", CLEAN.replaceAll(",", " ,\u00a0").replaceAll("\n", " \n ")],
  ["empty rows", `\n${CLEAN.replaceAll("\n", "\n,\n\n")}`],
  ["a title above the header", `Priorities, "final"; May\n\n${CLEAN}`],
  ["no header", CLEAN.replace("client,priority\n", "")],
  ["other columns, in another order", "note\tpriority\tclient\n\t1\t007\nx\t2\tJosé’s café\n\t9\tbatch"],
  ["a spreadsheet's marks for text and numbers", CLEAN.replace("007,1", '="007",1.0')],
  ["a row given twice", `${CLEAN}007,1\n`],
])("a file with %s reads like a clean one", (_, content) => {
  expect(read(content)).toEqual(ROWS);
});

test.each([
  [`${CLEAN}x,10\n`, 'p.csv:5: client "x" has priority "10"; use a whole number from 1'],
  [`${CLEAN}x,1.5\n`, 'p.csv:5: client "x" has priority "1.5"'],
  [`${CLEAN}\nx\n`, 'p.csv:6: client "x" has no priority'],
  [`${CLEAN},3\n`, "p.csv:5: the client is missing"],
  [`${CLEAN}007,3\n`, 'p.csv:5: client "007" has priority 3 here and 1 on line 2'],
  [`${CLEAN}x,1,5\n`, "p.csv:5: the row has more columns than the header"],
  [`${CLEAN}"x,1\ny,2\n`, "p.csv:5: a quotation mark is not closed"],
  [`${CLEAN}1.23457E+11,1\n`, "p.csv:5: client 1.23457E+11 looks like a number that a spreadsheet rounded"],
  [`${CLEAN}${"x".repeat(257)},1\n`, "p.csv:5: the client id is over 256 bytes"],
  [`${CLEAN}"x,1\ny",2\n`, "p.csv:5: the client id holds a line break"],
  [bytes("client,priority\n\xb7\xfc\xbd\xb8,1\n"), "p.csv:2: the file is not all UTF-8"],
  [`x,1\n${CLEAN}`, "p.csv:1: this row stands above the header"],
  ["who,rank\nx,1\n", "p.csv:1: found no header"],
  ["", "p.csv:1: found no header"],
  [bytes("client,priority\n\xcc\xee\xf1\xea\xe2\xe0,1\n"), "p.csv:2: the file is not all UTF-8"],
  [bytes("client,priority\nJos\x8e,1\n"), "p.csv:2: the file is not all UTF-8"],
  [Buffer.concat([Buffer.from(CLEAN), bytes("Zo\xeb,1\n")]), "p.csv:3: the file is not all UTF-8"],
  [bytes("PK\x03\x04\x14\0\0\0\xff"), "p.csv: this is not a text file"],
])("a wrong file is refused with its line and cause (%#)", (content, message) => {
  expect(() => read(content)).toThrow(message);
});

test("an export holds no formula and imports again unchanged", () => {
  const awkward = fc.constantFrom(
    "=1+1",
    "+1",
    "-1",
    "@x",
    "'",
    "'007",
    "007",
    " a ",
    "a;b",
    "1E+5",
    "client",
    "\tx",
    "a\nb",
  );
  const client = fc.oneof(awkward, fc.string({ minLength: 1 }), fc.string({ unit: "grapheme", minLength: 1 }));
  const table = fc.uniqueArray(fc.tuple(client, fc.integer({ min: 1, max: 9 })), { selector: ([id]) => id });
  fc.assert(
    fc.property(table, (rows) => {
      const exported = formatPriorityFile(rows);
      for (const [cell] of parse(exported, { bom: true })) expect(cell).not.toMatch(/^[=+\-@\t\r]/);
      expect(read(exported)).toEqual(rows);
    }),
  );
});
