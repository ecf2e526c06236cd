import { readdirSync, readFileSync } from "node:fs";

/** Empty once the process has gone. */
function procFile(pid, name) {
  try {
    return readFileSync(`/proc/${pid}/${name}`, "utf8");
  } catch {
    return "";
  }
}

const statOf = (pid) => procFile(pid, "stat").split(") ").at(-1).split(" ");

/** A zombie has ended, though nobody may have collected it. */
export const isAlive = (pid) => !["", "Z"].includes(statOf(pid)[0]);

/** A process and all that it has started. Linux only. */
export function treeOf(root) {
  const parents = readdirSync("/proc")
    .filter((name) => /^\d+$/.test(name))
    .map((name) => [Number(name), Number(statOf(name)[1])]);
  const tree = [root];
  for (const pid of tree) for (const [child, parent] of parents) if (parent === pid) tree.push(child);
  return tree;
}

/** The resident memory of a tree, in millions of bytes. Pages of files, mostly Node itself, are shared and count once. */
export function memoryMbOf(root) {
  const kibOf = (pid, kind) => Number(new RegExp(`Rss${kind}:\\s*(\\d+)`).exec(procFile(pid, "status"))?.[1] ?? 0);
  const tree = treeOf(root);
  const own = tree.reduce((sum, pid) => sum + kibOf(pid, "Anon") + kibOf(pid, "Shmem"), 0);
  return ((own + Math.max(...tree.map((pid) => kibOf(pid, "File")))) * 1024) / 1e6;
}
