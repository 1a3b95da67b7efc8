/** The parts of the API's answers that the display reads. `/openapi.json` describes them whole. */

import type { Header, Numbers } from "../wire.js";

export type Pair = [number, number];

export interface Frame {
  header: Header;
  data: Numbers;
  sequence: number;
  time_s: number;
  flags: string[];
  /** No pause or break came between the frame before and this one. */
  follows: boolean;
}

export interface Condition {
  kind: "live" | "waiting" | "held" | "stale" | "offline" | "refused" | "ended";
  title: string;
  detail: string;
}

export interface Session {
  name: string;
  role: "viewer" | "operator";
  tokens_required: boolean;
  relay: boolean;
}

export interface Processing {
  window: string;
  padding: number;
  average: number;
  compression: string;
  range_law: string | null;
  doppler: boolean;
  suppress_fixed: boolean;
  gate: { start_m: number; stop_m: number; mode: string } | null;
  subtract_background: boolean;
}

export interface Health {
  state: "uncalibrated" | "good" | "doubtful";
  concerns: string[];
  age_h: number | null;
  drift_db: number | null;
  drift_deg: number | null;
  reciprocity_db: number | null;
  thresholds: { age_h: number; drift_db: number; drift_deg: number; reciprocity_db: number };
}

interface Span {
  first: number;
  last: number;
  count: number;
}

export interface Scan {
  azimuth_deg: Pair;
  azimuth_steps: number;
  elevation_deg: Pair;
  elevation_steps: number;
  frames_per_step: number;
}

export interface Radar {
  id: string;
  name: string;
  kind: string;
  run: string;
  simulated: boolean;
  has_scene: boolean;
  has_positioner: boolean;
  removable: boolean;
  source: { kind: string; state: string; detail: string };
  frame_rate_hz: number;
  counters: { lost: number; overrun: number; clipped: number; next_sequence: number };
  calibration_id: string | null;
  scale: Header["scale"];
  settings_id: string;
  warnings: string[];
  alarms: RadarEvent[];
  processing: Processing;
  has_background: boolean;
  health: Health;
  recording: {
    state: string;
    frames: number;
    dropped: number;
    bytes: number;
    detail: string;
  } | null;
  range_m: Span;
  frequency_hz: Span;
  description: {
    frame_rate_hz?: number;
    polarizer?: { sweeps_per_period?: number };
    scan?: Scan;
    states?: string[];
  };
}

export interface Recording {
  id: string;
  radar: string;
  name: string;
  start: string | null;
  frames: number;
  bytes: number;
  simulated: boolean;
  complete: boolean;
  pinned: boolean;
  recording: boolean;
  detail: string;
}

export interface RadarEvent {
  time: string;
  level: string;
  kind: string;
  message: string;
}

export interface Activation {
  calibration_id: string | null;
  revision: number;
  undo_to: number;
  time: string | null;
  actor: string | null;
  action: string | null;
}

export interface CalibrationEntry {
  id: string;
  name: string;
  method: string;
  created: string | null;
  units: string;
  simulated: boolean;
}

export type Series = (number | null)[];

export interface Parameter {
  name: string;
  label: string;
  kind: "gain" | "imbalance" | "crosstalk" | "plate";
  db: Series;
  deg: Series;
  db_error: Series;
  deg_error: Series;
  error_db: Series;
}

export interface Budget {
  interval_db: Record<string, number | null>;
}

/** An imported calibration's may lack any section. */
export interface Report {
  frequency_hz?: number[] | null;
  parameters?: Parameter[];
  coverage_factor?: number | null;
  isolation_db?: Series;
  details?: { label: string; units: string; values: Series }[];
  residuals?: { name: string; db: number | null; outlier: boolean }[];
  ambiguities?: { message: string; hint: string }[];
  warnings?: string[];
  notes?: string[];
  tests?: { name: string; passed: boolean; detail: string }[];
  uncertainty?: Budget & { terms: (Budget & { label: string })[] };
}

export interface CalibrationDetail extends CalibrationEntry {
  report: Report | null;
  warnings: string[];
}

export interface Comparison {
  frequency_hz: number[];
  elements: Record<string, { gain_db: number[]; phase_deg: number[] }>;
  leakage_db: number[];
  notes: string[];
}

export type Target = { kind: string } & Record<string, unknown>;

export interface Step {
  name: string;
  target: Target;
  instruction: string;
  optional: boolean;
  test: boolean;
  report?: {
    verdict: string;
    detail: string;
    snr_db: number | null;
    range_m: number | null;
  } | null;
}

export interface Method {
  name: string;
  title: string;
  summary: string;
  recommended: boolean;
  steps: Step[];
}

export interface Procedure {
  method: string;
  name: string;
  started_by: string;
  stage: "capture" | "solve" | "verify" | "activate" | "done";
  next_step: string | null;
  instruction: string;
  steps: Step[];
  calibration: CalibrationDetail | null;
  verification: {
    passed: boolean;
    detail: string;
    error_db: number;
    error_deg: number;
    isolation_before_db: number | null;
    isolation_after_db: number | null;
  } | null;
}

export type Cell = string | number | null;

/** What a panel saves as CSV. */
export interface Sheet {
  columns: string[];
  rows: Iterable<Cell[]>;
  notes?: [string, Cell][];
}
