import type { Driver } from "../driver/driver.js";
import type { LocalReplica } from "../driver/local-replica.js";
import type { Router } from "../server/router.js";

interface Condition {
  readonly state: "ready" | "catchingUp" | "electing" | "noMajority" | "frozen" | "repairing";
  /** One sentence for an operator. */
  readonly text: string;
}

/** Whether a replica serves calls, and if not, why. */
export function conditionOf(replica: LocalReplica, router: Router): Condition {
  const { id } = replica.self;
  const driver = replica.driver;
  const { ready, coordinator } = router.view();
  if (ready) return { state: "ready", text: `Replica ${id} is ready.` };
  if (driver === undefined) return { state: "repairing", text: `Replica ${id} is starting, or repairing its files.` };
  if (replica.network.frozen) return { state: "frozen", text: `Replica ${id} is frozen; eropsar unfreeze thaws it.` };
  if (coordinator !== undefined) return { state: "catchingUp", text: `Replica ${id} ${whyBehind(driver)}.` };
  const { voters, majority } = driver.roster;
  const silent = voters.filter((voter) => voter.id !== id && !driver.statusOf(voter.id));
  if (voters.length - silent.length >= majority) {
    return { state: "electing", text: `Replica ${id} hears a majority, and waits for it to choose a coordinator.` };
  }
  const names = silent.map((voter) => voter.id).join(" or ");
  const need = `It takes ${majority} of the ${voters.length} replicas to decide anything`;
  return { state: "noMajority", text: `Replica ${id} does not hear ${names}. ${need}, so its calls wait, then fail.` };
}

function whyBehind({ scheduler, schedule, pace }: Driver): string {
  const { mismatch } = scheduler;
  if (mismatch !== undefined) {
    return `differs from the group at position ${mismatch.position}, and waits for a replica that has the right state`;
  }
  if (!pace.lagging) return "is catching up";
  const progress = `at position ${scheduler.verified} of ${schedule.history.gep}`;
  return `is catching up: its executor is ${Math.round(pace.lagMs / 1000)} s behind, ${progress}`;
}
