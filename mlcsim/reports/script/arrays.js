// Lists of numbers. These take typed arrays too, and lists too long to spread into Math.max.

/** Returns the numbers from `start` in steps, up to but without `stop`. */
export function steps(start, stop, step = 1) {
  const length = Math.max(0, Math.ceil((stop - start) / step));
  return Array.from({ length }, (_, k) => start + k * step);
}

/** Returns the least and the greatest value. Of no values, they are Infinity and -Infinity. */
export function span(values) {
  let [least, most] = [Infinity, -Infinity];
  for (const value of values) {
    least = Math.min(least, value);
    most = Math.max(most, value);
  }
  return [least, most];
}

export function greatest(values) {
  return span(values)[1];
}

/** Sorts a list of numbers in place, and returns it. */
export function sortNumbers(values) {
  return values.sort((first, second) => first - second);
}

/** Returns how many of the ascending values are below a limit. */
export function countBelow(ascending, limit) {
  return countWhile(ascending, (value) => value < limit);
}

/** Returns how many of the ascending values are at or below a limit. */
export function countUpTo(ascending, limit) {
  return countWhile(ascending, (value) => value <= limit);
}

/** Bisects for the length of the first part of a list, where a test holds for that part alone. */
function countWhile(values, holds) {
  let [low, high] = [0, values.length];
  while (low < high) {
    const middle = Math.floor((low + high) / 2);
    if (holds(values[middle])) {
      low = middle + 1;
    } else {
      high = middle;
    }
  }
  return low;
}
