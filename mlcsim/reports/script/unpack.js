// Reads the arrays that packing.py wrote.

import { steps } from "./arrays.js";

/** Returns the rows of a packed table. */
export async function unpackRows({ shape, step, width, deflated }) {
  const [rows, columns] = shape;
  const bytes = await inflate(deflated);
  const count = rows * columns;
  // Single precision is enough for the large tables, of positions and pixels, but not for time.
  const values = rows > 1 ? new Float32Array(count) : new Float64Array(count);
  for (let row = 0; row < rows; row++) {
    let total = 0;
    for (let k = row * columns; k < (row + 1) * columns; k++) {
      let unsigned = 0;
      for (let plane = width - 1; plane >= 0; plane--) {
        unsigned = unsigned * 256 + bytes[plane * count + k];
      }
      const isNegative = bytes[k] & 1;
      total += isNegative ? -(unsigned + 1) / 2 : unsigned / 2;
      values[k] = total * step;
    }
  }
  return steps(0, rows).map((row) => values.subarray(row * columns, (row + 1) * columns));
}

/** Returns a packed series. */
export async function unpackSeries(packed) {
  return (await unpackRows(packed))[0];
}

async function inflate(base64) {
  const text = atob(base64);
  const bytes = new Uint8Array(text.length);
  for (let k = 0; k < text.length; k++) {
    bytes[k] = text.charCodeAt(k);
  }
  const stream = new Blob([bytes]).stream().pipeThrough(new DecompressionStream("deflate"));
  return new Uint8Array(await new Response(stream).arrayBuffer());
}
