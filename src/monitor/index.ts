export { Election, type ElectionOptions, type LeaderBeat } from "../detection/election.js";
export { type Margin, margins, type Predictor, predictors } from "../detection/predictors.js";
export { predictedTimeout, type Timeout, type TimeoutFactory, type Timing } from "../detection/timeout.js";
export { type AgentOptions, startAgent } from "./agent.js";
export type { AgentStatus, Monitor, MonitorEvent, Subscription } from "./api.js";
export { connectAgent } from "./client.js";
export { loadMonitorConfig, type MonitorConfig, socketOf } from "./config.js";
export type { Entity } from "./domain/directory.js";
