/**
 * The types that the display's modules share. TypeScript checks the JavaScript against them, and
 * nothing here runs in the browser.
 *
 * Most are the parts of the API's answers that the display reads. A running service describes each
 * of their fields at `/docs`.
 */

import type { Header, Numbers } from "../wire.js";

/** The two ends of an interval, or an azimuth and an elevation. */
export type Pair = [number, number];

/** One row of a stream's product, with its message's header. It may be an average of raw frames. */
export interface Frame {
  header: Header;
  data: Numbers;
  sequence: number;
  time_s: number;
  flags: string[];
  /** Whether this row came after the last one with no stall and no break in the link. */
  follows: boolean;
}

/** Whether a picture is live, in the words that its badge and the status bar show. */
export interface Condition {
  kind: "live" | "waiting" | "held" | "stale" | "offline" | "refused" | "ended";
  title: string;
  detail: string;
}

/** Who the service takes the user for. */
export interface Session {
  name: string;
  role: "viewer" | "operator";
  tokens_required: boolean;
  relay: boolean;
}

/** A radar's processing settings, which all its clients share. */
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

/** The checks on the active calibration. `concerns` names those that are past their thresholds. */
export interface Health {
  state: "uncalibrated" | "good" | "doubtful";
  concerns: string[];
  age_h: number | null;
  drift_db: number | null;
  drift_deg: number | null;
  reciprocity_db: number | null;
  thresholds: { age_h: number; drift_db: number; drift_deg: number; reciprocity_db: number };
}

/** The ends of an evenly spaced axis, and how many points it has. */
interface AxisExtent {
  first: number;
  last: number;
  count: number;
}

/** The grid of pointings of a scanning radar. */
export interface Scan {
  azimuth_deg: Pair;
  azimuth_steps: number;
  elevation_deg: Pair;
  elevation_steps: number;
  frames_per_step: number;
}

/** A radar's status, as each poll of `/v1/radars` gives it. */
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
  range_m: AxisExtent;
  frequency_hz: AxisExtent;
  description: {
    frame_rate_hz?: number;
    polarizer?: { sweeps_per_period?: number };
    scan?: Scan;
    states?: string[];
  };
}

/** One recording of raw frames on the service's disk. */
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

/** A fault, a gap or an alarm. */
export interface RadarEvent {
  time: string;
  level: string;
  kind: string;
  message: string;
}

/** One change of the active calibration. The next change has to quote its `revision`. */
export interface Activation {
  calibration_id: string | null;
  revision: number;
  undo_to: number;
  time: string | null;
  actor: string | null;
  action: string | null;
}

/** One calibration in the list of stored ones. */
export interface CalibrationEntry {
  id: string;
  name: string;
  method: string;
  created: string | null;
  units: string;
  simulated: boolean;
}

/** Values along an axis, with null where there is none. */
export type Series = (number | null)[];

/** One term of the distortion against frequency, with its standard errors. */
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

/** The 95 % half-width on each element's power. */
export interface Budget {
  interval_db: Record<string, number | null>;
}

/** What a calibration found. The report of an imported calibration may lack any section. */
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

/** A stored calibration with its report. */
export interface CalibrationDetail extends CalibrationEntry {
  report: Report | null;
  warnings: string[];
}

/** How calibrated matrices would change on going from one calibration to another. */
export interface Comparison {
  frequency_hz: number[];
  elements: Record<string, { gain_db: number[]; phase_deg: number[] }>;
  leakage_db: number[];
  notes: string[];
}

/** A calibration target. Its other keys are its sizes and angles, which depend on its kind. */
export type Target = { kind: string } & Record<string, unknown>;

/** One measurement of a guided calibration. It has a `report` once it has been captured. */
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

/** A calibration method that suits the radar, with the steps that it suggests. */
export interface Method {
  name: string;
  title: string;
  summary: string;
  recommended: boolean;
  steps: Step[];
}

/** How far the wizard has come. The routes call the wizard the procedure. */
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

/** One value in a CSV file. Null is written as an empty field. */
export type CsvValue = string | number | null;

/** What a panel saves as CSV. */
export interface CsvTable {
  columns: string[];
  rows: Iterable<CsvValue[]>;
  notes?: [string, CsvValue][];
}
