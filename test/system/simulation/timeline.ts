const MAX_STEPS = 3_000_000;

/** Simulated time: a heap of things to do. Equal times keep the order in which they were added. */
export class Timeline {
  now = 0;
  steps = 0;
  #heap = [];
  #added = 0;

  after(delayMs, action) {
    const event = { at: this.now + delayMs, order: this.#added++, action };
    const heap = this.#heap;
    let index = heap.length;
    for (; index > 0 && precedes(event, heap[(index - 1) >> 1]); index = (index - 1) >> 1) {
      heap[index] = heap[(index - 1) >> 1];
    }
    heap[index] = event;
  }

  /** Runs until `done` holds or `durationMs` have passed. Returns whether it holds. */
  run(durationMs, done = () => false) {
    const end = this.now + durationMs;
    while (this.#heap.length > 0 && this.#heap[0].at <= end) {
      const event = this.#pop();
      this.now = event.at;
      event.action();
      if (this.steps > MAX_STEPS) throw new Error(`the simulation spins at ${this.now} ms`);
      if (++this.steps % 8 === 0 && done()) return true;
    }
    this.now = end;
    return done();
  }

  #pop() {
    const heap = this.#heap;
    const first = heap[0];
    const last = heap.pop();
    if (heap.length === 0) return first;
    let index = 0;
    for (let child = 1; child < heap.length; child = 2 * index + 1) {
      if (child + 1 < heap.length && precedes(heap[child + 1], heap[child])) child++;
      if (!precedes(heap[child], last)) break;
      heap[index] = heap[child];
      index = child;
    }
    heap[index] = last;
    return first;
  }
}

function precedes(a, b) {
  return a.at < b.at || (a.at === b.at && a.order < b.order);
}
