import type { Metric, Registry } from "prom-client";

/** The upper bounds of the buckets. A last one takes the rest. */
const BOUNDS_MS = [0.25, 0.5, 1, 2.5, 5, 10, 25, 50, 100, 250, 500, 1000, 2500, 5000, 10_000, 30_000] as const;

/** Durations in fixed buckets. prom-client's own histogram hashes its labels for every value, which costs far more. */
export class Histogram {
  readonly counts = new Float64Array(BOUNDS_MS.length + 1);
  sumMs = 0;

  add(ms: number): void {
    let bucket = 0;
    while (bucket < BOUNDS_MS.length && ms > (BOUNDS_MS[bucket] as number)) bucket++;
    increment(this.counts, bucket);
    this.sumMs += ms;
  }
}

export function increment(counts: Float64Array, index: number, by = 1): void {
  counts[index] = (counts[index] ?? 0) + by;
}

type Labels = Readonly<Record<string, string | number>>;
export type Series<T> = readonly (readonly [Labels, T])[];

interface Sample {
  readonly metricName?: string;
  readonly labels: Labels;
  readonly value: number;
}

/** Declares metrics whose values are kept elsewhere, and are read only when a scrape asks for them. */
export class Families {
  constructor(private readonly registry: Registry) {}

  gauge(name: string, help: string, read: () => number | Series<number>): void {
    this.#add("gauge", name, help, () => samplesOf(read()));
  }

  counter(name: string, help: string, read: () => number | Series<number>): void {
    this.#add("counter", name, help, () => samplesOf(read()));
  }

  /** In seconds. One that has no values yet is left out. */
  histogram(name: string, help: string, read: () => Series<Histogram>): void {
    this.#add("histogram", name, help, () => read().flatMap(([labels, values]) => bucketsOf(name, labels, values)));
  }

  #add(type: string, name: string, help: string, samples: () => Sample[]): void {
    // A registry asks a metric for nothing but its name and `get`.
    const metric = { name, get: async () => ({ name, help, type, values: samples() }) };
    this.registry.registerMetric(metric as unknown as Metric);
  }
}

function samplesOf(values: number | Series<number>): Sample[] {
  if (typeof values === "number") return [{ labels: {}, value: values }];
  return values.map(([labels, value]) => ({ labels, value }));
}

function bucketsOf(name: string, labels: Labels, { counts, sumMs }: Histogram): Sample[] {
  let count = 0;
  const buckets = Array.from(counts, (inBucket, index) => {
    const boundMs = BOUNDS_MS[index];
    count += inBucket;
    return { metricName: `${name}_bucket`, labels: { ...labels, le: boundMs ? boundMs / 1000 : "+Inf" }, value: count };
  });
  if (count === 0) return [];
  const sum = { metricName: `${name}_sum`, labels, value: sumMs / 1000 };
  return [...buckets, sum, { metricName: `${name}_count`, labels, value: count }];
}
