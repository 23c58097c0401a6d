// Places a graph's tasks in columns, each to the right of all that it needs.

/** @typedef {{column: number, row: number}} Place */

/**
 * @param {number[][]} needs For each task, the places of its dependencies. There is no cycle.
 * @returns {{places: Place[], columns: number, rows: number}}
 */
export function layOut(needs) {
  const depths = depthsOf(needs);
  /** @type {number[][]} */
  const columns = [];
  depths.forEach((depth, task) => (columns[depth] ??= []).push(task));
  const rows = Math.max(0, ...columns.map((tasks) => tasks.length));
  /** @type {Place[]} */
  const places = [];
  columns.forEach((tasks, column) => {
    // Lines cross less when a task is level with its dependencies.
    const level = (/** @type {number} */ task) =>
      needs[task].reduce((sum, need) => sum + places[need].row, 0) / (needs[task].length || 1);
    tasks.sort((one, other) => level(one) - level(other));
    tasks.forEach((task, index) => (places[task] = { column, row: index + (rows - tasks.length) / 2 }));
  });
  return { places, columns: columns.length, rows };
}

/** @param {number[][]} needs */
function depthsOf(needs) {
  /** @type {number[]} */
  const known = [];
  /** @param {number} task @returns {number} */
  const depth = (task) => (known[task] ??= Math.max(-1, ...needs[task].map(depth)) + 1);
  return needs.map((_, task) => depth(task));
}
