import type { Driver } from "./driver.js";
import type { PeerMessage } from "./peer-message.js";

/**
 * What the driver may hear of these messages. A replica that is in touch knows every member. Anyone else may only ask for the
 * log, to learn whether it is one, and is believed in nothing that could move this replica's round or its log.
 */
export function screened(driver: Driver, from: string, messages: readonly PeerMessage[]): readonly PeerMessage[] {
  if (driver.schedule.member(from) !== undefined || !driver.inTouch) return messages;
  const atMostOurs = (decided: number): number => Math.min(decided, driver.consensus.decided);
  return messages.flatMap((message): PeerMessage[] => {
    if (message.type === "heartbeat") {
      const { status, echo } = message;
      const progress = { round: 0, decided: atMostOurs(status.decided), logged: 0 };
      const claims = { voting: false, fit: false, stalled: false };
      return [{ ...message, status: { ...status, ...progress, ...claims }, echo: { ...echo, round: 0, logged: 0 } }];
    }
    if (message.type !== "consensus" || message.message.body.type !== "fetch") return [];
    return [{ ...message, message: { ...message.message, round: 0, decided: atMostOurs(message.message.decided) } }];
  });
}
