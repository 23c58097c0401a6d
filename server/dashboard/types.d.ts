// What the HTTP API gives, as far as the dashboard reads it, and what a page is. It is not served.

import type { Child } from "./dom.js";

export interface Page {
  /** Gives true if it has more to load at once. */
  load(signal: AbortSignal): Promise<boolean | void>;
  /** Loads what does not depend on the address, and may be too slow for the rest to wait for. */
  loadAside?(signal: AbortSignal): Promise<void>;
  view(): Child;
}

export type Permission = "read" | "read_history" | "create" | "raise_event" | "steer" | "purge";

export interface Caller {
  name: string | null;
  authenticated: boolean;
  permissions: string[];
  login: "oidc" | "token" | null;
}

export interface Failure {
  kind: string;
  message: string;
  causes: string[];
  permanent: boolean;
  stack_trace: string | null;
}

export interface Summary {
  id: string;
  name: string;
  version: string | null;
  status: string;
  stall_reason: string | null;
  awaits_keys: boolean;
  custom_status: unknown;
  execution: number;
  execution_id: string;
  parent: { id: string; execution: number; step: number } | null;
  on_parent_end: string | null;
  schedule: string | null;
  tags: Record<string, string>;
  memo: Record<string, string>;
  queue: string;
  priority: string;
  timeout: string | null;
  attempt: number;
  created_at: string;
  start_at: string | null;
  updated_at: string;
  ended_at: string | null;
}

export interface Instance extends Summary {
  input: unknown;
  output: unknown;
  failure: Failure | null;
}

export interface Counts {
  total: number;
  exact: boolean;
  by_status: Record<string, number>;
  backlog: { kind: string; queue: string; name: string; due: number | null; waited_seconds: number }[];
}

export interface HistoryEvent {
  index: number;
  type: string;
  at: string;
  step?: number;
  name?: string;
  instance?: string;
  entities?: string[];
  of_step?: number;
  origin?: string;
  due_at?: string;
  input?: unknown;
  output?: unknown;
  failure?: Failure;
  undoes?: number;
  compensation?: boolean;
  on_parent_end?: string;
  execution?: number;
}

export interface Step {
  instance: string;
  step: number;
  kind: string;
  name: string;
}

export interface Plan {
  again: Step[];
  kept: Step[];
  forgotten: Step[];
}

export interface Effects {
  standing: Step[];
  unconfirmed: Step[];
  compensated: Step[];
  owed: string[];
}

export interface Hazard {
  kind: string;
  steps: Step[];
}

export interface HistoryPage {
  oldest_execution: number;
  total: number | null;
  events: HistoryEvent[];
  next: string | null;
  end: string | null;
}

export interface Graph {
  name: string;
  state: string;
  ended_at: string | null;
  tasks: Task[];
}

export interface Task {
  name: string;
  description: string;
  kind: string;
  target: string;
  needs: number[];
  state: string;
  started_at: string | null;
  ended_at: string | null;
  result: unknown;
  timed_out: boolean;
  failure: Failure | null;
}

export interface Schedule {
  id: string;
  name: string;
  version: string | null;
  cron: string | null;
  every: string | null;
  time_zone: string | null;
  overlap: string;
  missed: string | { catch_up: string };
  paused: boolean;
  start_at: string | null;
  end_at: string | null;
  next_at: string | null;
  waiting: number;
  started: number;
  skipped: number;
  times_missed: number;
  last_run: string | null;
  last_failure: Failure | null;
  stall_reason: string | null;
  created_at: string;
  input?: unknown;
}

export interface DeadLetter {
  id: string;
  target: string;
  kind: "event" | "signal";
  name: string;
  data: unknown;
  cause: string;
  reason: string;
  sender: string | null;
  at: string;
}

export interface Entity {
  id: string;
  name: string;
  key: string;
  has_state: boolean;
  locked_by: string | null;
  backlog: number;
  stall_reason: string | null;
  updated_at: string;
  state?: unknown;
}
