/**
 * Decodes the messages of Sinclair's stream. It imports nothing: copy it into your own display.
 *
 * A message is a little-endian uint32 length, that many bytes of JSON, then one array in C order.
 */

/**
 * @typedef {object} Axis Has `start` and `step`, or `values`, or `labels`.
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
 * @property {Record<string, number>} flag_names
 * @property {[number, number][]} [pointing_rad]
 * @property {string | null} calibration_id
 * @property {string} settings_id
 * @property {boolean} simulated
 * @property {string} source
 * @property {Record<string, unknown>} attributes
 * @property {string[]} [warnings]
 * @property {{interval_db: Record<string, number | null>, leakage_db: number | null} | null}
 *   [uncertainty] The calibration's, at 95 %.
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

const VERSION = 1;

/** @type {Record<string, NumbersType>} */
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

export class WireError extends Error {
  name = "WireError";
}

/**
 * A message's header, and a view of its array.
 * @param {ArrayBuffer | ArrayBufferView} message
 * @returns {Message}
 */
export function decode(message) {
  const bytes = ArrayBuffer.isView(message)
    ? new Uint8Array(message.buffer, message.byteOffset, message.byteLength)
    : new Uint8Array(message);
  if (bytes.length < 4) {
    throw new WireError(`a message of ${bytes.length} bytes is too short to hold a header`);
  }
  const length = new DataView(bytes.buffer, bytes.byteOffset).getUint32(0, true);
  if (length > bytes.length - 4) {
    throw new WireError(`the header claims ${length} bytes of a message of ${bytes.length}`);
  }
  const header = parseHeader(bytes.subarray(4, 4 + length));
  const Type = TYPES[header.dtype];
  const count = header.shape.reduce((a, b) => a * b, header.dtype[1] === "c" ? 2 : 1);
  const needed = count * Type.BYTES_PER_ELEMENT;
  let payload = bytes.subarray(4 + length);
  if (payload.length !== needed) {
    const what = `shape [${header.shape}] of ${header.dtype}`;
    throw new WireError(`${what} needs ${needed} bytes, but ${payload.length} came`);
  }
  if (payload.byteOffset % Type.BYTES_PER_ELEMENT) payload = payload.slice();
  return { header, data: new Type(payload.buffer, payload.byteOffset, count) };
}

/**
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
 * The numbers along one dimension. A labelled one has `header.axes[dim].labels` instead.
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
 * One row of a message, which may carry several frames. By default, the newest.
 * @param {Message} message
 */
export function row({ header, data }, index = header.shape[0] - 1) {
  const size = data.length / header.shape[0];
  return {
    data: data.subarray(index * size, (index + 1) * size),
    sequence: header.sequence + index * header.step,
    time_s: (header.time_ns + header.time_offsets_ns[index]) / 1e9,
    /** Why the row deserves doubt, such as "clipped". */
    flags: Object.keys(header.flag_names).filter((n) => header.flags[index] & header.flag_names[n]),
  };
}
