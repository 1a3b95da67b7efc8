/**
 * Decodes the binary messages of Sinclair's streams. This module imports nothing, so you can copy
 * it into your own display. stream.js passes each message to `decode`.
 *
 * A message is a little-endian uint32 length, that many bytes of JSON header, and then one
 * little-endian array in C order. docs/api.md describes the header's fields.
 */

/**
 * @typedef {object} Axis An axis has `start` and `step`, or `values`, or `labels`.
 * @property {string | string[]} units
 * @property {number} [start]
 * @property {number} [step]
 * @property {number[]} [values]
 * @property {string[]} [labels]
 */

/**
 * @typedef {object} Header
 * @property {number} version
 * @property {string} radar
 * @property {string} run
 * @property {string} product
 * @property {string} dtype
 * @property {number[]} shape
 * @property {string[]} dims
 * @property {string} units
 * @property {"target" | "area" | "relative" | "raw"} scale
 * @property {Record<string, Axis>} axes
 * @property {number} sequence
 * @property {number} frames
 * @property {number} step
 * @property {number} dropped
 * @property {number} time_ns Rounded to about 0.25 µs, as JavaScript's numbers are.
 * @property {number[]} time_offsets_ns
 * @property {number[]} flags
 * @property {number[]} [more_flags] Each row's bits from 256 up, if any row has one.
 * @property {Record<string, number>} flag_names
 * @property {[number, number][]} [pointing_rad]
 * @property {string | null} calibration_id
 * @property {string} settings_id
 * @property {boolean} simulated
 * @property {string} source
 * @property {Record<string, unknown>} attributes
 * @property {string[]} [warnings]
 * @property {{interval_db: Record<string, number | null>, leakage_db: number | null} | null}
 *   [uncertainty] The calibration's uncertainty, at 95 %.
 * @property {Record<string, {dims: string[], units: string, values: unknown[]}>} [extras] Arrays
 *   beside the product's own, as nested lists.
 */

/**
 * @typedef {Int8Array | Uint8Array | Int16Array | Uint16Array | Int32Array | Uint32Array
 *   | Float32Array | Float64Array} Numbers
 * @typedef {{header: Header, data: Numbers}} Message Complex data alternate real and imaginary.
 * @typedef {{new (buffer: ArrayBufferLike, offset: number, length: number): Numbers,
 *   BYTES_PER_ELEMENT: number}} NumbersType
 */

/** The newest version of the format that this decoder knows. */
const VERSION = 1;
/** The size of the uint32 that starts a message. */
const LENGTH_BYTES = 4;

/**
 * The array that holds each of NumPy's types. A complex number takes two entries.
 * @type {Record<string, NumbersType>}
 */
const TYPES = {
  "|i1": Int8Array,
  "|u1": Uint8Array,
  "<i2": Int16Array,
  "<u2": Uint16Array,
  "<i4": Int32Array,
  "<u4": Uint32Array,
  "<f4": Float32Array,
  "<f8": Float64Array,
  "<c8": Float32Array,
  "<c16": Float64Array,
};

/** A message does not follow the format. */
export class WireError extends Error {
  name = "WireError";
}

/**
 * Returns a message's header and a view of its array, or throws a WireError.
 * @param {ArrayBuffer | ArrayBufferView} message
 * @returns {Message}
 */
export function decode(message) {
  const bytes = ArrayBuffer.isView(message)
    ? new Uint8Array(message.buffer, message.byteOffset, message.byteLength)
    : new Uint8Array(message);
  if (bytes.length < LENGTH_BYTES) {
    throw new WireError(`a message of ${bytes.length} bytes is too short to hold a header`);
  }
  const length = new DataView(bytes.buffer, bytes.byteOffset).getUint32(0, true);
  if (length > bytes.length - LENGTH_BYTES) {
    throw new WireError(`the header claims ${length} bytes of a message of ${bytes.length}`);
  }
  const header = parseHeader(bytes.subarray(LENGTH_BYTES, LENGTH_BYTES + length));
  const Type = TYPES[header.dtype];
  const isComplex = header.dtype[1] === "c";
  const count = header.shape.reduce((a, b) => a * b, isComplex ? 2 : 1);
  const needed = count * Type.BYTES_PER_ELEMENT;
  let payload = bytes.subarray(LENGTH_BYTES + length);
  if (payload.length !== needed) {
    const what = `shape [${header.shape}] of ${header.dtype}`;
    throw new WireError(`${what} needs ${needed} bytes, but ${payload.length} came`);
  }
  // A typed array must be aligned, so a payload that is not gets copied.
  if (payload.byteOffset % Type.BYTES_PER_ELEMENT) payload = payload.slice();
  return { header, data: new Type(payload.buffer, payload.byteOffset, count) };
}

/**
 * Parses the JSON header, and checks the fields that describe the array.
 * @param {Uint8Array} bytes
 * @returns {Header}
 */
function parseHeader(bytes) {
  let header;
  try {
    header = JSON.parse(new TextDecoder().decode(bytes));
  } catch (error) {
    throw new WireError(`the header is not JSON: ${error}`);
  }
  if (header?.version > VERSION) {
    throw new WireError(`the message has version ${header.version}; this decoder knows ${VERSION}`);
  }
  if (!Object.hasOwn(TYPES, header?.dtype)) {
    throw new WireError(`dtype is ${header?.dtype}, not one of ${Object.keys(TYPES).join(", ")}`);
  }
  if (!Array.isArray(header.shape) || !header.shape.every(isSize)) {
    throw new WireError("shape is not a list of sizes");
  }
  return header;
}

/** @param {number} size */
function isSize(size) {
  return Number.isInteger(size) && size >= 0;
}

/**
 * Returns the numbers along one axis. For an axis of labels, read `header.axes[dim].labels`.
 * @param {Header} header
 * @param {string} dim
 */
export function axisValues(header, dim) {
  const { start, step, values } = header.axes[dim] ?? {};
  if (values) return Float64Array.from(values);
  if (start === undefined || step === undefined) {
    throw new WireError(`${header.product} has no numbers along ${dim}`);
  }
  const length = header.shape[header.dims.indexOf(dim)];
  return Float64Array.from({ length }, (_, k) => start + k * step);
}

/**
 * Returns one row of a message, which may carry several. By default it is the newest row.
 * @param {Message} message
 */
export function row({ header, data }, index = header.shape[0] - 1) {
  const size = data.length / header.shape[0];
  const bits = header.flags[index] | (header.more_flags?.[index] ?? 0);
  return {
    data: data.subarray(index * size, (index + 1) * size),
    sequence: header.sequence + index * header.step,
    time_s: (header.time_ns + header.time_offsets_ns[index]) / 1e9,
    /** The names of the row's quality flags, such as "clipped". */
    flags: Object.keys(header.flag_names).filter((name) => bits & header.flag_names[name]),
  };
}
